// Package harness runs clusters of the real votefs binary, with real
// mounts, for end-to-end tests.
//
// Nodes are numbered from 0 and named a, b, c and so on. Processes, mounts and
// namespaces are removed when the test ends, and a failed test prints the
// nodes' logs. Call the methods from the test's own goroutine.
package harness

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Options describes a cluster. The zero value puts the nodes on loopback.
type Options struct {
	// Namespaces gives each node a network namespace, which Cut, CutLink, Drop and Reject need.
	Namespaces bool
	// Delays routes traffic on loopback through proxies, which Delay needs.
	Delays bool
	// Flags are passed to every `votefs serve`, restarts included.
	Flags []string
	// Binary is what the nodes run, if not the plain votefs binary.
	Binary string
	// Deadline bounds the cluster's lifetime, 5 minutes by default. Then its mounts
	// are aborted, so that a test stuck in one fails and is cleaned up.
	Deadline time.Duration
}

// Cluster is a set of running nodes.
type Cluster struct {
	t        testing.TB
	options  Options
	dir      string
	network  *network
	delays   sync.Map       // each way, by node
	binaries map[int]string // of the nodes that do not run Options.Binary

	mu    sync.Mutex // guards changes of nodes, and reads off the test's goroutine
	nodes []*process // each node's latest run
}

// Start starts n nodes, each with a mount, and waits until they are healthy.
func Start(t testing.TB, n int, options Options) *Cluster {
	t.Helper()
	Require(t)
	options.Binary = cmp.Or(options.Binary, Binary(t))
	c := &Cluster{t: t, options: options, dir: TempDir(t), binaries: map[int]string{}, network: newNetwork(t, options.Namespaces)}
	watchdog := time.AfterFunc(c.lifetime(), c.expire)
	t.Cleanup(func() {
		watchdog.Stop()
		c.destroy()
	})
	for range n {
		c.Add()
	}
	if n > 0 {
		c.WaitHealthy()
	}
	return c
}

// lifetime ends early enough for cleanups to run before `go test` times out.
func (c *Cluster) lifetime() time.Duration {
	limit := c.options.Deadline
	if limit == 0 {
		limit = 5 * time.Minute
	}
	if t, ok := c.t.(*testing.T); ok {
		if deadline, ok := t.Deadline(); ok {
			limit = min(limit, time.Until(deadline)*9/10)
		}
	}
	return limit
}

func (c *Cluster) expire() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.t.Error("the cluster outlived its deadline; its nodes' goroutines are in their logs")
	for _, p := range c.nodes {
		p.dumpGoroutines()
	}
	abortMounts(c.dir)
}

func (c *Cluster) destroy() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range c.nodes {
		p.kill()
	}
	abortMounts(c.dir)
	for i, p := range c.nodes {
		if !p.wait(exitTimeout) {
			c.t.Errorf("node %s outlived SIGKILL", c.Name(i))
		}
	}
	if c.t.Failed() {
		for i := range c.nodes {
			c.t.Logf("log of node %s:\n%s", c.Name(i), c.Log(i))
		}
	}
}

// Size is the number of nodes, running or not.
func (c *Cluster) Size() int { return len(c.nodes) }

// Running reports whether node i's process is alive.
func (c *Cluster) Running(i int) bool { return c.nodes[i].running() }

// Pid is the number of node i's latest process.
func (c *Cluster) Pid(i int) int { return c.nodes[i].cmd.Process.Pid }

// Name is node i's name.
func (c *Cluster) Name(i int) string { return string(rune('a' + i)) }

// Mount is the directory where node i mounts the filesystem.
func (c *Cluster) Mount(i int) string { return filepath.Join(c.dir, "mnt-"+c.Name(i)) }

// Data is node i's data directory.
func (c *Cluster) Data(i int) string { return filepath.Join(c.dir, "data-"+c.Name(i)) }

// Address is where node i listens.
func (c *Cluster) Address(i int) string { return c.network.address(i) }

// Namespace names node i's network namespace. It needs Options.Namespaces.
func (c *Cluster) Namespace(i int) string { return c.network.host(i) }

// Log is everything that node i has printed, over all its runs.
func (c *Cluster) Log(i int) string {
	text, err := os.ReadFile(c.logPath(i))
	if err != nil {
		return err.Error()
	}
	return string(text)
}

func (c *Cluster) logPath(i int) string { return filepath.Join(c.dir, c.Name(i)+".log") }

// Add starts one more node, waits for its mount, and returns its number. The
// first node founds the cluster, and the others join it.
func (c *Cluster) Add(flags ...string) int {
	c.t.Helper()
	i := len(c.nodes)
	how := []string{"--init"}
	if i > 0 {
		how = []string{"--join", c.Token(c.firstRunning())}
	}
	if err := os.MkdirAll(c.Mount(i), 0o755); err != nil {
		c.t.Fatal(err)
	}
	c.network.addHost(i)
	how = append(how, "--name", c.Name(i), "--listen", c.Address(i), "--mount", c.Mount(i))
	if c.options.Delays {
		how = append(how, "--advertise", c.proxy(i))
	}
	c.serve(i, append(how, flags...))
	return i
}

// Restart starts node i again, killing it first if it runs, and waits for its
// mount. It does not wait for a quorum.
func (c *Cluster) Restart(i int, flags ...string) {
	c.t.Helper()
	c.Kill(i)
	c.serve(i, flags)
}

// Kill ends node i with SIGKILL, and leaves its mount dead, as if that had waited in vain for its timeout.
func (c *Cluster) Kill(i int) {
	c.t.Helper()
	c.nodes[i].kill()
	abortMounts(c.Mount(i))
	c.awaitExit(i)
}

// Crash ends node i with a fatal signal. Calls on its mounts wait until takeOver starts it again, with these flags.
// So does the start of any program while this process has a file open there, since each exec closes a copy of it.
func (c *Cluster) Crash(i int, signal os.Signal, flags ...string) (takeOver func()) {
	c.t.Helper()
	gate, opener, err := os.Pipe()
	if err != nil {
		c.t.Fatal(err)
	}
	defer gate.Close()
	successor := c.launch(i, slices.Concat([]string{"sh", "-c", `read -r _ && exec "$@"`, "sh"}, c.serveArgs(i, flags)), gate)
	c.t.Cleanup(func() { _ = opener.Close() })
	c.Signal(i, signal)
	c.awaitExit(i)
	return func() {
		c.t.Helper()
		_, _ = opener.WriteString("\n") // adopt tells if it has gone
		c.adopt(i, successor)
	}
}

func (c *Cluster) awaitExit(i int) {
	c.t.Helper()
	if !c.nodes[i].wait(exitTimeout) {
		c.t.Fatalf("node %s outlived a fatal signal", c.Name(i))
	}
}

// Reload runs `votefs restart` on node i.
func (c *Cluster) Reload(i int) {
	c.t.Helper()
	c.mustRun(i, "restart")
}

// Stop ends node i with SIGTERM, and requires that it exits cleanly.
func (c *Cluster) Stop(i int) {
	c.t.Helper()
	if err := c.nodes[i].terminate(); err != nil {
		c.t.Fatalf("stopping node %s: %v", c.Name(i), err)
	}
}

// Signal sends node i a signal, such as SIGSTOP.
func (c *Cluster) Signal(i int, signal os.Signal) {
	c.t.Helper()
	if err := c.nodes[i].cmd.Process.Signal(signal); err != nil {
		c.t.Fatalf("signalling node %s: %v", c.Name(i), err)
	}
}

// Cut silently drops all of node i's traffic: no reset, no loss of carrier.
func (c *Cluster) Cut(i int) {
	c.t.Helper()
	c.network.connect(i, false)
}

// Heal undoes Cut.
func (c *Cluster) Heal(i int) {
	c.t.Helper()
	c.network.connect(i, true)
}

// Drop silently drops the packets that node from sends to node to, and no others.
func (c *Cluster) Drop(from, to int) {
	c.t.Helper()
	c.network.filter(from, to, "add", "dropped")
}

// Reject resets the connections that node from makes to node to, as a firewall may.
func (c *Cluster) Reject(from, to int) {
	c.t.Helper()
	c.network.filter(from, to, "add", "rejected")
}

// CutLink silently drops all traffic between nodes i and j, and no other.
func (c *Cluster) CutLink(i, j int) {
	c.t.Helper()
	c.Drop(i, j)
	c.Drop(j, i)
}

// HealLink undoes CutLink, and Drop and Reject either way.
func (c *Cluster) HealLink(i, j int) {
	c.t.Helper()
	for _, way := range [][2]int{{i, j}, {j, i}} {
		for _, set := range []string{"dropped", "rejected"} {
			c.network.filter(way[0], way[1], "add", set) // only what is there can be deleted
			c.network.filter(way[0], way[1], "delete", set)
		}
	}
}

// SetBinary chooses what node i runs from its next start on, which may be its
// first. Run uses the same binary for that node.
func (c *Cluster) SetBinary(i int, path string) { c.binaries[i] = path }

// Run runs a votefs command against node i.
func (c *Cluster) Run(i int, args ...string) Result {
	c.t.Helper()
	return Exec(c.t, cmp.Or(c.binaries[i], Binary(c.t)), append(args[:len(args):len(args)], "--data", c.Data(i))...)
}

// Token returns a join token issued by node i.
func (c *Cluster) Token(i int, flags ...string) string {
	c.t.Helper()
	return strings.TrimSpace(c.mustRun(i, append([]string{"token"}, flags...)...))
}

func (c *Cluster) mustRun(i int, args ...string) string {
	c.t.Helper()
	r := c.Run(i, args...)
	if r.Code != 0 {
		c.t.Fatalf("votefs %s on node %s: exit %d\n%s%s", strings.Join(args, " "), c.Name(i), r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

// reachable lists the nodes that run and are not cut off.
func (c *Cluster) reachable() []int {
	var nodes []int
	for i, p := range c.nodes {
		if p.running() && !c.network.cut[i] {
			nodes = append(nodes, i)
		}
	}
	return nodes
}

func (c *Cluster) firstRunning() int {
	c.t.Helper()
	nodes := c.reachable()
	if len(nodes) == 0 {
		c.t.Fatal("no node is running")
	}
	return nodes[0]
}

func (c *Cluster) serve(i int, flags []string) {
	c.t.Helper()
	c.adopt(i, c.launch(i, c.serveArgs(i, flags), nil))
}

func (c *Cluster) serveArgs(i int, flags []string) []string {
	return slices.Concat(c.network.enter(i), []string{cmp.Or(c.binaries[i], c.options.Binary), "serve", "--data", c.Data(i)}, c.options.Flags, flags)
}

func (c *Cluster) launch(i int, argv []string, stdin io.Reader) *process {
	c.t.Helper()
	p, err := startProcess(argv, stdin, c.logPath(i))
	if err != nil {
		c.t.Fatal(err)
	}
	return p
}

// adopt makes a process node i, and returns once its admin socket answers, which it does only after the mount is there.
func (c *Cluster) adopt(i int, p *process) {
	c.t.Helper()
	c.mu.Lock()
	if i == len(c.nodes) {
		c.nodes = append(c.nodes, p)
	}
	c.nodes[i] = p
	c.mu.Unlock()
	Eventually(c.t, func() error {
		if !p.running() {
			c.t.Fatalf("node %s exited as it started: %v", c.Name(i), p.err)
		}
		if r := c.Run(i, "token"); r.Code != 0 {
			return fmt.Errorf("node %s does not answer: %s", c.Name(i), r.Stderr)
		}
		return nil
	})
}
