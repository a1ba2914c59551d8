package fusefs

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"votefs/fs/posix"
	"votefs/fs/schema"
)

const (
	// dyingCheck is how often the caller of an interrupted call is looked at. The kernel reports only the first signal.
	dyingCheck = 100 * time.Millisecond
	// quietCheck is how often any other waiting call's is. The kernel reports no signal during direct I/O.
	quietCheck = time.Second
	// blindTimeout is how long an interrupted call goes on if its caller cannot be seen, as from inside a container.
	// It outlasts a takeover.
	blindTimeout = 5 * time.Second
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
	pid       uint32 // whose death ends the call
	actor     uint32 // who is answerable for it
	owner     posix.Owner
	ino       uint64      // that the request is about
	tree      *posix.Tree // that it is in

	once   sync.Once
	armed  context.Context
	cancel context.CancelFunc
	killed atomic.Bool
}

func (h *handler) begin(interrupt <-chan struct{}, in *fuse.InHeader) *call {
	ino := h.inode(in.NodeId)
	return &call{handler: h, interrupt: interrupt, pid: in.Pid, actor: in.Pid, owner: posix.Owner{Uid: in.Uid, Gid: in.Gid}, ino: ino, tree: h.router.Tree(ino)}
}

// leaves reports whether a name that the call has found leads into another container.
func (c *call) leaves(ino uint64) bool {
	return ino != 0 && schema.Container(ino) != schema.Container(c.ino)
}

func (c *call) context() context.Context {
	c.once.Do(func() {
		if timeout := c.handler.options.Timeout; timeout > 0 {
			c.armed, c.cancel = context.WithTimeout(c.handler.ctx, timeout)
		} else {
			c.armed, c.cancel = context.WithCancel(c.handler.ctx)
		}
		c.handler.pump.Yield()
		go c.watch()
	})
	return c.armed
}

// Pid tells the tree which thread is calling.
func (c *call) Pid() uint32 { return c.actor }

// Owner tells the tree who the caller is.
func (c *call) Owner() posix.Owner { return c.owner }

// MaySetGID tells the tree whether the caller is in a group, or is privileged enough not to need to be.
func (c *call) MaySetGID(gid uint32) bool {
	if c.owner.Gid == gid {
		return true
	}
	status, err := statusOf(c.pid)
	if err != nil {
		return c.owner.Uid == 0
	}
	return slices.Contains(strings.Fields(status.field("Groups")), fmt.Sprint(gid)) || status.number("CapEff", 16)&(1<<unix.CAP_FSETID) != 0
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
	interrupt, every := c.interrupt, quietCheck
	var interruptedAt time.Time
	for {
		select {
		case <-interrupt:
			interrupt, every, interruptedAt = nil, dyingCheck, time.Now()
			continue
		case <-time.After(every):
		case <-c.armed.Done():
			return
		}
		fatal, err := dying(c.pid)
		if fatal || err != nil && !interruptedAt.IsZero() && time.Since(interruptedAt) > blindTimeout {
			c.killed.Store(true)
			c.cancel()
		}
	}
}
