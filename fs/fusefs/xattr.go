package fusefs

import (
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

func copyOut(c *call, dest, value []byte, err error) (uint32, fuse.Status) {
	if err == nil && copy(dest, value) < len(value) {
		err = syscall.ERANGE
	}
	return uint32(len(value)), c.status(err)
}

// GetXAttr is getxattr, and how the kernel reads ACLs and capabilities.
func (h *handler) GetXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	c := h.begin(interrupt, in)
	value, err := c.tree.GetXattr(c, c.ino, name)
	return copyOut(c, dest, value, err)
}

// ListXAttr is listxattr.
func (h *handler) ListXAttr(interrupt <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	c := h.begin(interrupt, in)
	names, err := c.tree.ListXattrs(c, c.ino)
	var list []byte
	for _, name := range names {
		if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return copyOut(c, dest, list, err)
}

// SetXAttr is setxattr.
func (h *handler) SetXAttr(interrupt <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	dropSetGID := in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0
	return c.status(c.tree.SetXattr(c, c.ino, name, value, in.Flags, dropSetGID))
}

// RemoveXAttr is removexattr.
func (h *handler) RemoveXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	c := h.begin(interrupt, in)
	return c.status(c.tree.RemoveXattr(c, c.ino, name))
}
