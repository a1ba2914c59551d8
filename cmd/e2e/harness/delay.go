package harness

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// proxyPort is what a node with a delayed link advertises.
const proxyPort = port + 1

// Delay makes node i's link add this much to every round trip, whichever end
// dialled. It needs Options.Delays.
func (c *Cluster) Delay(i int, roundTrip time.Duration) {
	c.t.Helper()
	if !c.options.Delays {
		c.t.Fatal("Delay needs Options.Delays")
	}
	c.delays.Store(i, roundTrip/2)
}

func (c *Cluster) oneWay(nodes ...int) (sum time.Duration) {
	for _, i := range nodes {
		stored, _ := c.delays.Load(i)
		delay, _ := stored.(time.Duration)
		sum += delay
	}
	return sum
}

// proxy returns an address that leads to node i through its link.
func (c *Cluster) proxy(i int) string {
	c.t.Helper()
	host, _, _ := net.SplitHostPort(c.Address(i))
	listener, err := net.Listen("tcp", fmt.Sprintf("%s:%d", host, proxyPort))
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go c.relay(near, i)
		}
	}()
	return listener.Addr().String()
}

func (c *Cluster) relay(near net.Conn, to int) {
	far, err := net.Dial("tcp", c.Address(to))
	if err != nil {
		_ = near.Close()
		return
	}
	from := c.dialler(near)
	delay := func() time.Duration { return c.oneWay(from, to) }
	go forward(far, near, delay)
	forward(near, far, delay)
}

// forward copies with a delay and, like a long wire, no loss of bandwidth.
func forward(to, from net.Conn, delay func() time.Duration) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	wire := make(chan chunk, 1024)
	go func() {
		defer close(wire)
		buffer := make([]byte, 64<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			wire <- chunk{append([]byte(nil), buffer[:n]...), time.Now().Add(delay())}
		}
	}()
	for chunk := range wire {
		time.Sleep(time.Until(chunk.due))
		if _, err := to.Write(chunk.data); err != nil {
			_ = from.Close()
		}
	}
	_ = to.Close()
}

// dialler returns the node at the other end of conn, or -1. On loopback all
// have one source address, so it looks for the process that holds the socket.
func (c *Cluster) dialler(conn net.Conn) int {
	const localColumn, remoteColumn, inodeColumn = 1, 2, 9
	source, _ := conn.RemoteAddr().(*net.TCPAddr)
	table, _ := os.ReadFile("/proc/net/tcp")
	sockets := map[string]bool{}
	for line := range strings.Lines(string(table)) {
		row := strings.Fields(line)
		if strings.HasSuffix(row[localColumn], fmt.Sprintf(":%04X", source.Port)) && strings.HasSuffix(row[remoteColumn], fmt.Sprintf(":%04X", proxyPort)) {
			sockets["socket:["+row[inodeColumn]+"]"] = true
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, p := range c.nodes {
		files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.cmd.Process.Pid))
		for _, file := range files {
			if target, _ := os.Readlink(file); sockets[target] {
				return i
			}
		}
	}
	return -1
}
