package fusefs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"votefs/fs/fusefs/pump"
	"votefs/fs/posix"
	"votefs/fs/shm"
)

const (
	// These keep one copy_file_range call short. Callers go on from where it stopped.
	maxCopyBytes, maxShareBytes = 64 << 20, 1 << 30
	// maxReplyParts stays below what one writev takes.
	maxReplyParts = 1000
)

type file struct {
	*posix.File
	direct bool   // the kernel's page cache is bypassed
	opener uint32 // the thread
	slot   shm.Slot
}

func openFlags(flags, openFlags uint32) posix.OpenFlags {
	return posix.OpenFlags{
		Exclusive: flags&syscall.O_EXCL != 0,
		Truncate:  flags&syscall.O_TRUNC != 0,
		DropSetID: openFlags&fuse.OPEN_KILL_SUIDGID != 0,
	}
}

func (h *handler) opened(f *posix.File, ino uint64, opener, flags uint32, out *fuse.OpenOut) {
	// Through the page cache, an append would be split at pages and land at the size that the kernel last saw.
	direct := flags&syscall.O_APPEND != 0 && flags&syscall.O_ACCMODE != syscall.O_RDONLY
	out.Fh = h.lastHandle.Add(1)
	h.files.set(out.Fh, &file{f, direct, opener, h.shared.Put(handleSlot{out.Fh, ino, f.Generation(), opener, direct, false, false})})
	if direct {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	if f.KeepPages {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
}

// Open opens a regular file.
func (h *handler) Open(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	if c.tree.IsView() && in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return c.status(syscall.EROFS)
	}
	f, err := c.tree.Open(c, c.ino, openFlags(in.Flags, in.Mode))
	if err == nil {
		h.opened(f, c.ino, in.Pid, in.Flags, out)
	}
	return c.status(err)
}

// Create is open with O_CREAT, of a name that the kernel did not find.
func (h *handler) Create(interrupt <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	s := spec(&in.InHeader, syscall.S_IFREG|in.Mode&0o7777, in.Umask)
	e, f, err := c.tree.Create(c, c.ino, name, s, openFlags(in.Flags, in.OpenFlags))
	if err == nil {
		fillEntry(&out.EntryOut, &e)
		h.opened(f, e.Ino, in.Pid, in.Flags, &out.OpenOut)
	}
	return c.status(err)
}

// Tmpfile is open with O_TMPFILE. The reply shows one link, which the kernel takes off.
func (h *handler) Tmpfile(interrupt <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	a, f, err := c.tree.Tmpfile(c, c.ino, spec(&in.InHeader, syscall.S_IFREG|in.Mode&0o7777, in.Umask))
	if err == nil {
		fillEntry(&out.EntryOut, &posix.NameEntry{Attr: a})
		h.opened(f, a.Ino, in.Pid, in.Flags, &out.OpenOut)
	}
	return c.status(err)
}

// Read hands the payloads to the kernel without copying them.
func (h *handler) Read(interrupt <-chan struct{}, in *fuse.ReadIn, buffer []byte) (fuse.ReadResult, fuse.Status) {
	c := h.begin(interrupt, &in.InHeader)
	c.tree.Kernel().Paging(c.ino) // even through a direct handle, which may be mapped
	parts, err := h.files.get(in.Fh).Read(c, in.Offset, int(in.Size))
	result := fuse.ReadResultVector(parts)
	if len(parts) > maxReplyParts {
		joined, _ := result.Bytes(buffer)
		result = fuse.ReadResultData(joined)
	}
	return result, c.status(err)
}

// Write is write, or the kernel storing pages of a shared mapping.
func (h *handler) Write(interrupt <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	c := h.begin(interrupt, &in.InHeader)
	f := h.files.get(in.Fh)
	if _, written := h.written.LoadAndDelete(in.Unique); written {
		return uint32(len(data)), h.syncWrite(c, f, in.Unique)
	}
	fromCache := in.WriteFlags&fuse.WRITE_CACHE != 0
	if fromCache {
		c.pid, c.actor = 0, f.opener // the pages outlive whoever had them written
	}
	direct := !fromCache && (f.direct || in.Flags&syscall.O_DIRECT != 0)
	if !direct {
		c.tree.Kernel().Paging(c.ino)
	}
	err := f.Write(c, data, in.Offset, posix.WriteFlags{
		Append:    in.Flags&syscall.O_APPEND != 0 && !fromCache,
		FromCache: fromCache,
		DropSetID: in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0,
	})
	if err != nil && !direct {
		// The kernel has put the bytes in its pages already, and some kernels leave them there.
		c.tree.Kernel().MarkPagesStale(c.ino)
		c.tree.Kernel().InvalidateAttrs(c.ino)
	}
	if err == nil && direct {
		length := uint64(len(data))
		if in.Flags&syscall.O_APPEND != 0 {
			length = 0 // it may have landed further on
		}
		c.tree.Kernel().AfterDirectWrite(c, c.ino, in.Offset, length)
	}
	// For other handles the kernel follows a synchronous write with an fsync.
	if err == nil && f.direct && in.Flags&syscall.O_DSYNC != 0 {
		return uint32(len(data)), h.syncWrite(c, f, in.Unique)
	}
	return uint32(len(data)), c.status(err)
}

// syncWrite ends a synchronous append, which a successor must not make again.
func (h *handler) syncWrite(c *call, f *file, unique uint64) fuse.Status {
	status := c.status(f.Sync(c))
	if status == pump.HandOn {
		h.written.Store(unique, nil)
	}
	return status
}

// CopyFileRange shares the bytes where it can, and otherwise copies them without passing them through the kernel.
func (h *handler) CopyFileRange(interrupt <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	c := h.begin(interrupt, &in.InHeader)
	writing := posix.WriteFlags{DropSetID: in.Uid != 0}
	n, err := h.files.get(in.FhIn).CopyTo(c, h.files.get(in.FhOut).File, in.OffIn, in.OffOut, min(in.Len, maxShareBytes), maxCopyBytes, writing)
	if n > 0 {
		err = nil
	}
	return uint32(n), c.status(err)
}

// Fallocate is fallocate.
func (h *handler) Fallocate(interrupt <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	return c.status(h.files.get(in.Fh).Allocate(c, in.Offset, in.Length, in.Mode, in.Uid != 0))
}

// Lseek is lseek with SEEK_DATA or SEEK_HOLE.
func (h *handler) Lseek(interrupt <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	var err error = syscall.EINVAL
	switch f := h.files.get(in.Fh); in.Whence {
	case unix.SEEK_DATA:
		out.Offset, err = f.SeekData(c, in.Offset)
	case unix.SEEK_HOLE:
		out.Offset, err = f.SeekHole(c, in.Offset)
	}
	return c.status(err)
}

// Fsync is fsync and fdatasync.
func (h *handler) Fsync(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	return c.status(h.files.get(in.Fh).Sync(c))
}

// Flush is the close of one descriptor.
func (h *handler) Flush(interrupt <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	f := h.files.get(in.Fh)
	f.Flush(in.Fh, in.LockOwner)
	return h.begin(interrupt, &in.InHeader).status(f.Err())
}

// Release follows the close of a handle's last descriptor.
func (h *handler) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if f := h.files.remove(in.Fh); f != nil { // a predecessor may have got that far
		f.DropLocks(in.Fh)
		f.Close()
		h.shared.Free(f.slot)
	}
}
