package fs

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"votefs/fs/tree"
)

// rootWait is how long a stat of the root waits for the cluster before a stand-in is considered.
const rootWait = 2 * time.Second

// enterWait is how long a lookup waits for the attributes of another container's root.
const enterWait = 100 * time.Millisecond

// mountTools stat a mount point only to see that it is one.
var mountTools = []string{"umount", "mountpoint", "findmnt", "fusermount3"}

// listers stat every name that they list, and go on if one fails.
var listers = []string{"ls", "dir", "vdir", "tree"}

// statRoot is the mounting user's stat of the root. Without a quorum it gives an uncached stand-in to those who manage
// the mount: the mount tools, and whatever runs at start-up before the cluster has ever answered. The stand-in lets
// nobody else in, and every name below it still waits.
func (h *handler) statRoot(c *call) (tree.Attr, error) {
	ctx, cancel := context.WithTimeout(c, rootWait)
	defer cancel()
	a, err := c.tree.Stat(ctx, c.ino)
	if err == nil || ctx.Err() == nil {
		return a, err
	}
	if c.tree.Reached() && !isOneOf(c.pid, mountTools) {
		return c.tree.Stat(c, c.ino)
	}
	return c.tree.StandIn(), nil
}

// statGraft is stat of another container's root. The kernel sends the same request on its way to any path below, so it
// waits like any call, unless that would hold up a listing of the directory above.
func statGraft(c *call) (tree.Attr, error) {
	ctx, cancel := context.WithTimeout(c, tree.Patience)
	defer cancel()
	a, err := c.tree.Stat(ctx, c.ino)
	if err == nil || ctx.Err() == nil || isOneOf(c.pid, listers) {
		return a, err
	}
	return c.tree.Stat(c, c.ino)
}

// enter returns the attributes for the lookup of a name that stands for another container's root. The kernel has the
// name's directory locked meanwhile, so this must not wait for that container.
func (h *handler) enter(c *call, name string, root uint64) (tree.Attr, error) {
	t, err := h.forest.open(c, ContainerOf(root), graft{c.ino, name})
	if err != nil {
		return tree.Attr{}, err
	}
	ctx, cancel := context.WithTimeout(h.ctx, enterWait)
	defer cancel()
	return t.Enter(ctx), nil
}

func isOneOf(pid uint32, programs []string) bool {
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	return err == nil && slices.Contains(programs, strings.TrimSpace(string(name)))
}
