package fusefs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"votefs/fs/posix"
	"votefs/fs/schema"
)

const (
	sectorBytes = 512
	// purgeWait bounds the wait for the kernel to drop a file's pages.
	purgeWait = 30 * time.Second
)

func fillAttr(out *fuse.Attr, a *posix.Attr) {
	*out = fuse.Attr{
		Ino: a.Ino, Size: a.Size, Blocks: a.Pages * (schema.PageSize / sectorBytes), Blksize: schema.BlockSize,
		Mode: a.Mode, Nlink: a.Links, Rdev: a.Rdev, Owner: fuse.Owner{Uid: a.Uid, Gid: a.Gid},
		Atime: uint64(a.Atime.Sec), Atimensec: a.Atime.Nsec,
		Mtime: uint64(a.Mtime.Sec), Mtimensec: a.Mtime.Nsec,
		Ctime: uint64(a.Ctime.Sec), Ctimensec: a.Ctime.Nsec,
	}
}

func fillAttrOut(out *fuse.AttrOut, a *posix.Attr) {
	fillAttr(&out.Attr, a)
	out.SetTimeout(a.AttrUntil.Left())
}

func fillEntry(out *fuse.EntryOut, e *posix.NameEntry) {
	out.NodeId = e.Ino
	fillAttr(&out.Attr, &e.Attr)
	out.SetAttrTimeout(e.AttrUntil.Left())
	out.SetEntryTimeout(e.NameUntil.Left())
}

// GetAttr is stat. The kernel also sends it before a permission check and, naming the handle, before a read.
func (h *handler) GetAttr(interrupt <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	a, err := h.stat(c, in.Flags(), in.Fh())
	fillAttrOut(out, &a)
	return c.status(err)
}

// Statx is GetAttr for a caller that wants the time of birth.
func (h *handler) Statx(interrupt <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	a, err := h.stat(c, in.GetattrFlags, in.Fh)
	at := func(t schema.Time) fuse.SxTime { return fuse.SxTime{Sec: uint64(t.Sec), Nsec: t.Nsec} }
	out.Statx = fuse.Statx{
		Mask: unix.STATX_BASIC_STATS, Ino: a.Ino, Size: a.Size, Blocks: a.Pages * (schema.PageSize / sectorBytes), Blksize: schema.BlockSize,
		Mode: uint16(a.Mode), Nlink: a.Links, Uid: a.Uid, Gid: a.Gid, RdevMajor: unix.Major(uint64(a.Rdev)), RdevMinor: unix.Minor(uint64(a.Rdev)),
		Atime: at(a.Atime), Mtime: at(a.Mtime), Ctime: at(a.Ctime),
	}
	if a.Born != 0 {
		out.Mask, out.Btime = out.Mask|unix.STATX_BTIME, at(schema.At(time.Unix(0, a.Born)))
	}
	out.SetTimeout(a.AttrUntil.Left())
	return c.status(err)
}

func (h *handler) stat(c *call, flags uint32, handle uint64) (posix.Attr, error) {
	if c.ino == h.root && c.owner.Uid == h.owner.Uid {
		return statRoot(c)
	}
	if c.ino != h.root && schema.IsRoot(c.ino) {
		return statJunction(c)
	}
	a, err := c.tree.Stat(c, c.ino)
	if err == nil && flags&fuse.FUSE_GETATTR_FH != 0 && a.IsRegular() {
		if err = h.files.get(handle).Err(); err == nil {
			err = c.tree.Kernel().BeforeRead(c, c.ino, purgeWait)
		}
	}
	return a, err
}

// SetAttr is chmod, chown, truncate and utimens.
func (h *handler) SetAttr(interrupt <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	s := posix.AttrChanges{
		Mode:  given(in, fuse.FATTR_MODE, &in.Mode),
		Uid:   given(in, fuse.FATTR_UID, &in.Uid),
		Gid:   given(in, fuse.FATTR_GID, &in.Gid),
		Size:  given(in, fuse.FATTR_SIZE, &in.Size),
		Atime: givenTime(in, fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		Mtime: givenTime(in, fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
		// The kernel sends a request for nothing at all when it wants the set-ID bits gone, as for chown(-1, -1).
		DropSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0 || in.Valid&^fuse.FATTR_FH == 0,
	}
	if number, ok := in.GetFh(); ok && s.Size != nil {
		s.Through = h.files.get(number).File
	}
	a, err := c.tree.SetAttr(c, c.ino, s)
	fillAttrOut(out, &a)
	return c.status(err)
}

func given[T any](in *fuse.SetAttrIn, flag uint32, value *T) *T {
	if in.Valid&flag == 0 {
		return nil
	}
	return value
}

func givenTime(in *fuse.SetAttrIn, flag, nowFlag uint32, sec uint64, nsec uint32) *schema.Time {
	if in.Valid&nowFlag != 0 {
		return &posix.Now
	}
	return given(in, flag, &schema.Time{Sec: int64(sec), Nsec: nsec})
}
