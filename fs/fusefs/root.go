package fusefs

import (
	"context"
	"errors"
	"time"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/vfs"
)

// rootWait is how long a stat of the root waits for the cluster before a stand-in is considered.
const rootWait = 2 * time.Second

// enterWait is how long a lookup waits for the attributes of another container's root.
const enterWait = 100 * time.Millisecond

// listerTime is how long after a listing its process is taken to be going through the names.
const listerTime = 30 * time.Second

// statRoot is the mounting user's stat of the root, which umount and its like need to work. Without a quorum it gives
// an uncached stand-in. That lets nobody else in, and every name below still waits.
func statRoot(c *call) (posix.Attr, error) {
	ctx, cancel := context.WithTimeout(c, rootWait)
	defer cancel()
	a, err := c.tree.Stat(ctx, c.ino)
	if err == nil || ctx.Err() == nil || errors.Is(err, context.Canceled) && c.handler.suspended.Load() {
		return a, err
	}
	return c.tree.StandIn(), nil
}

// noteListed remembers who has been given the name of another container's root.
func (h *handler) noteListed(c *call, ino uint64) {
	if c.leaves(ino) && schema.IsRoot(ino) {
		process, _, _ := parentage(c.pid)
		h.listers.add(process, listerTime)
	}
}

// statJunction is stat of another container's root. The kernel sends the same request on its way to any path below, so it
// waits like any call, unless the caller has just listed the directory above and so has other names to go on with.
func statJunction(c *call) (posix.Attr, error) {
	ctx, cancel := context.WithTimeout(c, posix.TakeoverWait)
	defer cancel()
	a, err := c.tree.Stat(ctx, c.ino)
	if err == nil || ctx.Err() == nil {
		return a, err
	}
	if process, _, _ := parentage(c.pid); c.handler.listers.has(process) {
		return a, err
	}
	return c.tree.Stat(c, c.ino)
}

// enter returns the attributes for the lookup of a name that stands for another container's root. The kernel has the
// name's directory locked meanwhile, so this must not wait for that container.
func (h *handler) enter(c *call, name string, root uint64) (posix.Attr, error) {
	t, err := h.router.Open(c, schema.Container(root), vfs.Junction{Dir: c.ino, Name: name})
	if err != nil {
		return posix.Attr{}, err
	}
	ctx, cancel := context.WithTimeout(h.ctx, enterWait)
	defer cancel()
	return t.Enter(ctx), nil
}
