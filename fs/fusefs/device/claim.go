package device

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// claimTimeout is for a watchdog that is still serving another process, or has yet to start.
	claimTimeout = 30 * time.Second
	// strangerTimeout is for the watchdog of another node's mount, which answers only if that node has gone.
	strangerTimeout = 300 * time.Millisecond
	// defaultOrphanTimeout is how long a mount whose calls wait for ever waits for a new node.
	defaultOrphanTimeout = 30 * time.Second
)

// A claim is this process's connection to a watchdog.
type claim struct {
	conn       *net.UnixConn
	pid        int
	orphanedAt time.Duration
	fds        []int // the connection, the shared memory and the abort file

	mu      sync.Mutex // guards the rest; nothing is called under it
	last    uint64
	waiting map[uint64]chan int // each gets a thread's id if it asked, and is then sent 0; nil once the watchdog has gone
}

func dialWatchdog(address string, patience time.Duration) (*claim, error) {
	conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: address})
	if err != nil {
		return nil, err
	}
	if peer(conn) == 0 {
		return nil, errors.Join(errors.New("another user has the address of the mount's watchdog"), conn.Close())
	}
	head, rights := make([]byte, messageHead), make([]byte, unix.CmsgSpace(3*4))
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	_, size, _, _, err := conn.ReadMsgUnix(head, rights)
	_ = conn.SetReadDeadline(time.Time{})
	c := &claim{conn: conn, pid: peer(conn), orphanedAt: time.Duration(binary.NativeEndian.Uint64(head[1:])), waiting: map[uint64]chan int{}}
	if messages, _ := unix.ParseSocketControlMessage(rights[:max(size, 0)]); len(messages) == 1 {
		c.fds, _ = unix.ParseUnixRights(&messages[0])
	}
	if err != nil || c.pid == 0 || head[0] != msgHello || len(c.fds) != 3 {
		c.closeFDs()
		return nil, errors.Join(errors.New("the mount's watchdog does not answer"), err, conn.Close())
	}
	return c, nil
}

// unpolled keeps a descriptor out of Go's poller, which every request would wake. That takes only those that do not block.
func unpolled(fd int) *os.File {
	_ = unix.SetNonblock(fd, false)
	defer func() { _ = unix.SetNonblock(fd, true) }()
	return os.NewFile(uintptr(fd), fuseDevice)
}

func (c *claim) closeFDs() {
	for _, fd := range c.fds {
		_ = unix.Close(fd)
	}
}

// startWatchdog starts one at the mount's address, and claims it.
func (m *Mount) startWatchdog() (*claim, error) {
	listener, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(listener), "listener")
	defer file.Close()
	m.address = m.ownPrefix() + rand.Text()
	if err := errors.Join(unix.Bind(listener, &unix.SockaddrUnix{Name: m.address}), unix.Listen(listener, 8)); err != nil {
		return nil, err
	}
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer null.Close()
	process, err := os.StartProcess("/proc/self/exe", []string{WatchdogName, m.dir}, &os.ProcAttr{
		Dir: "/", Env: []string{"GOMAXPROCS=2"}, Sys: &syscall.SysProcAttr{Setsid: true},
		Files: []*os.File{null, null, null, file, m.Connection, m.Memory, cmp.Or(m.abort, null)},
	})
	if err != nil {
		return nil, err
	}
	c, err := dialWatchdog(m.address, claimTimeout)
	if err != nil {
		_ = process.Kill() // or it would abort the mount for want of a node
		_, _ = process.Wait()
		return nil, err
	}
	defer func() { _ = process.Release() }() // keep reaps it, as it must after an exec too
	c.closeFDs()
	c.pid = process.Pid // the socket may have listened in this process's name when it was dialled
	return c, nil
}

// keep takes in a watchdog's answers in the background, and starts another if it dies while the mount lasts.
func (m *Mount) keep(c *claim) {
	m.claim.Store(c)
	_, _ = c.conn.Write(message(msgTimeout, uint64(cmp.Or(m.Timeout, defaultOrphanTimeout)), nil))
	go func() {
		c.listen()
		m.claim.Store(nil)
		_, _ = unix.Wait4(c.pid, nil, 0, nil) // it is no child if this process took over after a crash
		_ = m.ensureWatchdog()                // Held tells
	}()
}

func (m *Mount) ensureWatchdog() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.aborted {
		return nil
	}
	c, err := m.startWatchdog()
	if err == nil {
		m.keep(c)
	}
	return err
}

func (c *claim) listen() {
	for buffer := make([]byte, 64); ; {
		kind, number, body := receive(c.conn, buffer)
		c.mu.Lock()
		switch answers := c.waiting[number]; kind {
		case msgThread:
			answers <- int(binary.NativeEndian.Uint32(body))
		case msgDone:
			answers <- 0
			delete(c.waiting, number)
		case 0:
			for _, answers := range c.waiting {
				close(answers)
			}
			c.waiting = nil
			c.mu.Unlock()
			_ = c.conn.Close()
			return
		}
		c.mu.Unlock()
	}
}

// notify reports false if the watchdog has gone, perhaps without sending them.
func (c *claim) notify(notifications []byte, started func(statPath string)) bool {
	answers, kind := make(chan int, 2), byte(msgNotify)
	if started != nil {
		kind = msgBarrier
	}
	c.mu.Lock()
	if c.waiting == nil {
		c.mu.Unlock()
		return false
	}
	c.last++
	number := c.last
	c.waiting[number] = answers
	c.mu.Unlock()
	if _, err := c.conn.Write(message(kind, number, notifications)); err != nil {
		return false
	}
	for thread := range answers {
		if thread == 0 {
			return true
		}
		started(statPath(c.pid, thread))
	}
	return false
}

func statPath(pid, thread int) string { return fmt.Sprintf("/proc/%d/task/%d/stat", pid, thread) }

// Notify sends the kernel notifications that may block, up to 60 KiB of them, and returns when it has taken
// them. started, which may be nil, is first given the stat file of each thread that tries.
func (m *Mount) Notify(notifications []byte, started func(statPath string)) {
	if c := m.claim.Load(); c != nil && c.notify(notifications, started) {
		return
	}
	// The file knows whether its descriptor has been closed.
	if raw, err := m.Connection.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			sendNotifications(int(fd), notifications, started != nil, func(thread int) { started(statPath(os.Getpid(), thread)) })
		})
	}
}

// addressPrefix begins the address of the watchdog of a connection. A digest of the mount's identity follows, and then a
// random part, so that no other user can take the name first.
func addressPrefix(minor uint32) string { return fmt.Sprintf("@votefs-%d-", minor) }

func (m *Mount) ownPrefix() string {
	return fmt.Sprintf("%s%.12x-", addressPrefix(m.minor), sha256.Sum256([]byte(m.Identity)))
}

func socketsWith(prefix string) (addresses []string) {
	table, _ := os.ReadFile("/proc/self/net/unix")
	for word := range strings.FieldsSeq(string(table)) {
		if strings.HasPrefix(word, prefix) && !slices.Contains(addresses, word) {
			addresses = append(addresses, word)
		}
	}
	return addresses
}

// Claim takes over the mount on a directory, if its watchdog is waiting for a node, and otherwise returns nil. A waiting
// mount of another identity is ended.
func Claim(s Settings) *Mount {
	dir, _ := realPath(s.Dir)
	entry, ok := topMount(dir)
	if !ok || entry.fsType != fsType {
		return nil
	}
	for _, address := range socketsWith(addressPrefix(entry.minor)) {
		m := &Mount{Settings: s, dir: dir, minor: entry.minor, address: address}
		own, patience := strings.HasPrefix(address, m.ownPrefix()), strangerTimeout
		if own {
			patience = claimTimeout
		}
		c, err := dialWatchdog(address, patience)
		if err != nil {
			continue
		}
		m.Connection, m.Memory, m.abort = unpolled(c.fds[0]), os.NewFile(uintptr(c.fds[1]), "shared memory"), os.NewFile(uintptr(c.fds[2]), "abort")
		m.OrphanedAt = c.orphanedAt
		m.keep(c)
		if own && connected(int(m.Connection.Fd())) {
			return m
		}
		m.Abort()
		m.Close()
	}
	return nil
}

// EndWaiting ends the mount on a directory if it is waiting for a node.
func EndWaiting(dir string) { Claim(Settings{Dir: dir}) }

// ExpectSuccessor has the mount wait for a Claim for 30 s at least, however short its timeout.
func (m *Mount) ExpectSuccessor() {
	if c := m.claim.Load(); c != nil {
		_, _ = c.conn.Write(message(msgTimeout, uint64(max(m.Timeout, defaultOrphanTimeout)), nil))
	}
}

// Held reports whether a watchdog holds the mount, so that it would outlive this process.
func (m *Mount) Held() bool { return m.claim.Load() != nil }

// Abort ends the connection, where the system allows that. Every call in the mount fails from then on.
func (m *Mount) Abort() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.aborted {
		return
	}
	m.aborted = true
	_, _ = m.abort.WriteString("1") // the watchdog may have gone
	if c := m.claim.Load(); c != nil {
		_, _ = c.conn.Write(message(msgQuit, 0, nil))
	}
}

// Close follows Abort, once nothing reads the connection.
func (m *Mount) Close() { _, _, _ = m.Connection.Close(), m.Memory.Close(), m.abort.Close() }

func openAbortFile(connection uint32) (*os.File, error) {
	name := fmt.Sprintf("%d/abort", connection)
	if f, err := os.OpenFile("/sys/fs/fuse/connections/"+name, os.O_WRONLY, 0); err == nil {
		return f, nil
	}
	// Containers seldom have the control filesystem mounted, but root can use it without attaching it anywhere.
	config, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(config) }()
	if err := unix.FsconfigCreate(config); err != nil {
		return nil, err
	}
	root, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(root) }()
	fd, err := unix.Openat(root, name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}
