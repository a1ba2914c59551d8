package fusefs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// An Observer is told of each request before the kernel gets its answer, so it must be quick. errno is 0 for success.
type Observer func(operation string, took time.Duration, errno syscall.Errno)

// observed reports each request that a program waits for. go-fuse's own RecordLatencies does nothing.
type observed struct{ *handler }

// served returns what the kernel is to talk to: with no observer the handler itself, which never reads the clock.
func (h *handler) served() fuse.RawFileSystem {
	if h.options.Observe == nil {
		return h
	}
	return observed{h}
}

func (o observed) report(operation string, began time.Time, status *fuse.Status) {
	o.options.Observe(operation, time.Since(began), syscall.Errno(*status))
}

func (o observed) Lookup(interrupt <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) (s fuse.Status) {
	defer o.report("lookup", time.Now(), &s)
	return o.handler.Lookup(interrupt, in, name, out)
}

func (o observed) Mknod(interrupt <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) (s fuse.Status) {
	defer o.report("mknod", time.Now(), &s)
	return o.handler.Mknod(interrupt, in, name, out)
}

func (o observed) Mkdir(interrupt <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) (s fuse.Status) {
	defer o.report("mkdir", time.Now(), &s)
	return o.handler.Mkdir(interrupt, in, name, out)
}

func (o observed) Symlink(interrupt <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) (s fuse.Status) {
	defer o.report("symlink", time.Now(), &s)
	return o.handler.Symlink(interrupt, in, target, name, out)
}

func (o observed) Readlink(interrupt <-chan struct{}, in *fuse.InHeader) (_ []byte, s fuse.Status) {
	defer o.report("readlink", time.Now(), &s)
	return o.handler.Readlink(interrupt, in)
}

func (o observed) Link(interrupt <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) (s fuse.Status) {
	defer o.report("link", time.Now(), &s)
	return o.handler.Link(interrupt, in, name, out)
}

func (o observed) Unlink(interrupt <-chan struct{}, in *fuse.InHeader, name string) (s fuse.Status) {
	defer o.report("unlink", time.Now(), &s)
	return o.handler.Unlink(interrupt, in, name)
}

func (o observed) Rmdir(interrupt <-chan struct{}, in *fuse.InHeader, name string) (s fuse.Status) {
	defer o.report("rmdir", time.Now(), &s)
	return o.handler.Rmdir(interrupt, in, name)
}

func (o observed) Rename(interrupt <-chan struct{}, in *fuse.RenameIn, from, to string) (s fuse.Status) {
	defer o.report("rename", time.Now(), &s)
	return o.handler.Rename(interrupt, in, from, to)
}

func (o observed) GetAttr(interrupt <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) (s fuse.Status) {
	defer o.report("getattr", time.Now(), &s)
	return o.handler.GetAttr(interrupt, in, out)
}

func (o observed) Statx(interrupt <-chan struct{}, in *fuse.StatxIn, out *fuse.StatxOut) (s fuse.Status) {
	defer o.report("getattr", time.Now(), &s)
	return o.handler.Statx(interrupt, in, out)
}

func (o observed) SetAttr(interrupt <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) (s fuse.Status) {
	defer o.report("setattr", time.Now(), &s)
	return o.handler.SetAttr(interrupt, in, out)
}

func (o observed) Open(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) (s fuse.Status) {
	defer o.report("open", time.Now(), &s)
	return o.handler.Open(interrupt, in, out)
}

func (o observed) Create(interrupt <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) (s fuse.Status) {
	defer o.report("create", time.Now(), &s)
	return o.handler.Create(interrupt, in, name, out)
}

func (o observed) Tmpfile(interrupt <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) (s fuse.Status) {
	defer o.report("tmpfile", time.Now(), &s)
	return o.handler.Tmpfile(interrupt, in, out)
}

func (o observed) Read(interrupt <-chan struct{}, in *fuse.ReadIn, buffer []byte) (_ fuse.ReadResult, s fuse.Status) {
	defer o.report("read", time.Now(), &s)
	return o.handler.Read(interrupt, in, buffer)
}

func (o observed) Write(interrupt <-chan struct{}, in *fuse.WriteIn, data []byte) (_ uint32, s fuse.Status) {
	defer o.report("write", time.Now(), &s)
	return o.handler.Write(interrupt, in, data)
}

func (o observed) CopyFileRange(interrupt <-chan struct{}, in *fuse.CopyFileRangeIn) (_ uint32, s fuse.Status) {
	defer o.report("copy_file_range", time.Now(), &s)
	return o.handler.CopyFileRange(interrupt, in)
}

func (o observed) Fallocate(interrupt <-chan struct{}, in *fuse.FallocateIn) (s fuse.Status) {
	defer o.report("fallocate", time.Now(), &s)
	return o.handler.Fallocate(interrupt, in)
}

func (o observed) Lseek(interrupt <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) (s fuse.Status) {
	defer o.report("lseek", time.Now(), &s)
	return o.handler.Lseek(interrupt, in, out)
}

func (o observed) Fsync(interrupt <-chan struct{}, in *fuse.FsyncIn) (s fuse.Status) {
	defer o.report("fsync", time.Now(), &s)
	return o.handler.Fsync(interrupt, in)
}

func (o observed) Flush(interrupt <-chan struct{}, in *fuse.FlushIn) (s fuse.Status) {
	defer o.report("flush", time.Now(), &s)
	return o.handler.Flush(interrupt, in)
}

func (o observed) OpenDir(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) (s fuse.Status) {
	defer o.report("opendir", time.Now(), &s)
	return o.handler.OpenDir(interrupt, in, out)
}

func (o observed) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) (s fuse.Status) {
	defer o.report("readdir", time.Now(), &s)
	return o.handler.ReadDir(interrupt, in, out)
}

func (o observed) ReadDirPlus(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) (s fuse.Status) {
	defer o.report("readdirplus", time.Now(), &s)
	return o.handler.ReadDirPlus(interrupt, in, out)
}

func (o observed) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) (s fuse.Status) {
	defer o.report("fsyncdir", time.Now(), &s)
	return o.handler.FsyncDir(interrupt, in)
}

func (o observed) GetXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (_ uint32, s fuse.Status) {
	defer o.report("getxattr", time.Now(), &s)
	return o.handler.GetXAttr(interrupt, in, name, dest)
}

func (o observed) ListXAttr(interrupt <-chan struct{}, in *fuse.InHeader, dest []byte) (_ uint32, s fuse.Status) {
	defer o.report("listxattr", time.Now(), &s)
	return o.handler.ListXAttr(interrupt, in, dest)
}

func (o observed) SetXAttr(interrupt <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) (s fuse.Status) {
	defer o.report("setxattr", time.Now(), &s)
	return o.handler.SetXAttr(interrupt, in, name, value)
}

func (o observed) RemoveXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string) (s fuse.Status) {
	defer o.report("removexattr", time.Now(), &s)
	return o.handler.RemoveXAttr(interrupt, in, name)
}

func (o observed) GetLk(interrupt <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) (s fuse.Status) {
	defer o.report("getlk", time.Now(), &s)
	return o.handler.GetLk(interrupt, in, out)
}

func (o observed) SetLk(interrupt <-chan struct{}, in *fuse.LkIn) (s fuse.Status) {
	defer o.report("setlk", time.Now(), &s)
	return o.handler.SetLk(interrupt, in)
}

func (o observed) SetLkw(interrupt <-chan struct{}, in *fuse.LkIn) (s fuse.Status) {
	defer o.report("setlkw", time.Now(), &s)
	return o.handler.SetLkw(interrupt, in)
}

func (o observed) StatFs(interrupt <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) (s fuse.Status) {
	defer o.report("statfs", time.Now(), &s)
	return o.handler.StatFs(interrupt, in, out)
}
