package fs

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"votefs/fs/suite"
	"votefs/fs/tree"
)

// rootWait is how long a stat of the root waits for the cluster before a stand-in is considered.
const rootWait = 2 * time.Second

// mountTools stat a mount point only to see that it is one.
var mountTools = []string{"umount", "mountpoint", "findmnt", "fusermount3"}

// statRoot is the mounting user's stat of the root. Without a quorum it gives an uncached stand-in to those who manage
// the mount: the mount tools, and whatever runs at start-up before the cluster has ever answered. The stand-in lets
// nobody else in, and every name below it still waits.
func (h *handler) statRoot(c *call) (tree.Attr, error) {
	ctx, cancel := context.WithTimeout(c, rootWait)
	defer cancel()
	a, err := h.tree.Stat(ctx, suite.Root)
	if err == nil || ctx.Err() == nil {
		return a, err
	}
	if h.tree.Reached() && !isMountTool(c.pid) {
		return h.tree.Stat(c, suite.Root)
	}
	return tree.Attr{Ino: suite.Root, Prefix: suite.Prefix{
		Mode: syscall.S_IFDIR | 0o700, Links: 2, Uid: h.owner.Uid, Gid: h.owner.Gid,
	}}, nil
}

func isMountTool(pid uint32) bool {
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	return err == nil && slices.Contains(mountTools, strings.TrimSpace(string(name)))
}
