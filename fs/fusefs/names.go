package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/vfs"
)

func spec(in *fuse.InHeader, mode, umask uint32) posix.Spec {
	return posix.Spec{Owner: posix.Owner{Uid: in.Uid, Gid: in.Gid}, Mode: mode, Umask: umask}
}

// Lookup answers a missing name with inode 0, which the kernel can cache.
func (h *handler) Lookup(interrupt <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	c := h.begin(interrupt, in)
	if name == "." || name == ".." {
		e, err := h.lookupDots(c, name)
		fillEntry(out, &e)
		out.NodeId = h.nodeID(e.Ino)
		return c.status(err)
	}
	if schema.IsSnapshotsDir(c.ino) {
		view, err := h.router.OpenSnapshot(c, c.tree, name)
		if err == nil {
			fillEntry(out, &posix.NameEntry{Attr: view.Enter(c)})
		}
		return c.status(err)
	}
	lookup, retrying := c.tree.LookupUnlessMoved, h.retries.has(in.Pid)
	if retrying {
		lookup = c.tree.Lookup
	}
	e, err := lookup(c, c.ino, name)
	if retrying && !e.IsDir() && e.Mode&syscall.S_IFMT != syscall.S_IFLNK {
		h.retries.remove(in.Pid) // the walk ends here
	}
	if err == nil && c.leaves(e.Ino) {
		e.Attr, err = h.enter(c, name, e.Ino)
	}
	fillEntry(out, &e)
	return c.status(err)
}

// lookupDots is how the kernel finds the inode of a file handle, and the way from there to the root.
func (h *handler) lookupDots(c *call, name string) (e posix.NameEntry, err error) {
	ino := c.ino
	if name == ".." && ino != h.root {
		ino, err = c.tree.Parent(c, ino)
		if err != nil {
			return e, err
		}
	}
	t, err := h.router.Open(c, schema.Container(ino), vfs.Junction{})
	if err != nil && c.Err() == nil {
		err = syscall.ESTALE
	}
	if err != nil {
		return e, err
	}
	return t.LookupInode(c, ino)
}

func (h *handler) make(interrupt <-chan struct{}, in *fuse.InHeader, name string, s posix.Spec, out *fuse.EntryOut) fuse.Status {
	c := h.begin(interrupt, in)
	e, err := c.tree.Make(c, c.ino, name, s)
	fillEntry(out, &e)
	return c.status(err)
}

// Mknod is mknod, and bind of a Unix socket.
func (h *handler) Mknod(interrupt <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	s := spec(&in.InHeader, in.Mode, in.Umask)
	s.Rdev = in.Rdev
	return h.make(interrupt, &in.InHeader, name, s, out)
}

// Mkdir is mkdir.
func (h *handler) Mkdir(interrupt <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return h.make(interrupt, &in.InHeader, name, spec(&in.InHeader, syscall.S_IFDIR|in.Mode&0o7777, in.Umask), out)
}

// Symlink is symlink.
func (h *handler) Symlink(interrupt <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	s := spec(in, syscall.S_IFLNK|0o777, 0)
	s.Target = target
	return h.make(interrupt, in, name, s, out)
}

// Readlink is readlink. A link never changes, so the kernel keeps the answer.
func (h *handler) Readlink(interrupt <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	c := h.begin(interrupt, in)
	target, err := c.tree.Readlink(c, c.ino)
	return []byte(target), c.status(err)
}

// Link is link.
func (h *handler) Link(interrupt <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	e, err := c.tree.Link(c, h.inode(in.Oldnodeid), c.ino, name)
	fillEntry(out, &e)
	return c.status(err)
}

// Unlink is unlink.
func (h *handler) Unlink(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	c := h.begin(interrupt, in)
	return c.status(c.tree.Unlink(c, c.ino, name))
}

// Rmdir is rmdir.
func (h *handler) Rmdir(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	c := h.begin(interrupt, in)
	return c.status(c.tree.Rmdir(c, c.ino, name))
}

// Rename is renameat2.
func (h *handler) Rename(interrupt <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	return c.status(c.tree.Rename(c, c.ino, from, h.inode(in.Newdir), to, in.Flags))
}
