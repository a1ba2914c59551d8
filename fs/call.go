package fs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/tree"
)

const (
	// dyingCheck is how often the caller of an interrupted call is looked at. The kernel reports only the first signal.
	dyingCheck = 100 * time.Millisecond
	// blindPatience is how long an interrupted call goes on if its caller cannot be seen, as from inside a container.
	// It outlasts a takeover.
	blindPatience = 5 * time.Second
)

var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// A call is the context of one request. It ends when the mount's timeout passes or the caller is being killed.
// Most calls never wait, so it costs nothing until somebody asks for Done.
type call struct {
	handler   *handler
	interrupt <-chan struct{}
	pid       uint32
	ino       uint64     // that the request is about
	tree      *tree.Tree // that it is in

	once   sync.Once
	armed  context.Context
	cancel context.CancelFunc
	killed atomic.Bool
}

func (h *handler) begin(interrupt <-chan struct{}, in *fuse.InHeader) *call {
	ino := h.inode(in.NodeId)
	return &call{handler: h, interrupt: interrupt, pid: in.Pid, ino: ino, tree: h.forest.tree(ino)}
}

// leaves reports whether a name that the call has found leads into another container.
func (c *call) leaves(ino uint64) bool { return ino != 0 && ContainerOf(ino) != ContainerOf(c.ino) }

func (c *call) context() context.Context {
	c.once.Do(func() {
		if timeout := c.handler.options.Timeout; timeout > 0 {
			c.armed, c.cancel = context.WithTimeout(c.handler.ctx, timeout)
		} else {
			c.armed, c.cancel = context.WithCancel(c.handler.ctx)
		}
		go c.watch()
	})
	return c.armed
}

// Deadline implements context.Context.
func (c *call) Deadline() (time.Time, bool) { return c.context().Deadline() }

// Done implements context.Context.
func (c *call) Done() <-chan struct{} { return c.context().Done() }

// Err implements context.Context.
func (c *call) Err() error { return c.context().Err() }

// Value implements context.Context.
func (c *call) Value(key any) any { return c.context().Value(key) }

// end frees the call, and reports whether it was ended for its caller's sake.
func (c *call) end() (interrupted bool) {
	// A goroutine that outlives the request must not arm it.
	c.once.Do(func() { c.armed, c.cancel = ended, func() {} })
	c.cancel()
	return c.killed.Load()
}

// watch ignores signals that the caller survives: programs do not expect EINTR from a filesystem.
func (c *call) watch() {
	select {
	case <-c.interrupt:
	case <-c.armed.Done():
		return
	}
	for since := time.Now(); ; {
		select {
		case <-time.After(dyingCheck):
		case <-c.armed.Done():
			return
		}
		if fatal, err := dying(c.pid); fatal || err != nil && time.Since(since) > blindPatience {
			c.killed.Store(true)
			c.cancel()
		}
	}
}

// dying reports whether a thread has a fatal signal pending, which the kernel marks as SIGKILL.
func dying(pid uint32) (bool, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return false, err
	}
	for line := range strings.Lines(string(status)) {
		if name, mask, _ := strings.Cut(line, ":"); name == "SigPnd" || name == "ShdPnd" {
			pending, _ := strconv.ParseUint(strings.TrimSpace(mask), 16, 64)
			if pending&(1<<(syscall.SIGKILL-1)) != 0 {
				return true, nil
			}
		}
	}
	return false, nil
}
