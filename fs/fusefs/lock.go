package fusefs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/posix"
	"votefs/fs/schema"
)

func requested(in *fuse.LkIn) schema.Lock {
	l := schema.Lock{
		Owner: in.Owner, Handle: in.Fh, Start: in.Lk.Start, End: in.Lk.End, Pid: in.Lk.Pid,
		Flock: in.LkFlags&fuse.LK_FLOCK != 0,
	}
	switch in.Lk.Typ {
	case syscall.F_RDLCK:
		l.Kind = schema.Shared
	case syscall.F_WRLCK:
		l.Kind = schema.Exclusive
	}
	return l
}

// GetLk is F_GETLK.
func (h *handler) GetLk(interrupt <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	var l schema.Lock
	var err error
	if !c.tree.IsView() {
		l, err = h.files.get(in.Fh).TestLock(c, requested(in))
	}
	out.Lk = fuse.FileLock{Start: l.Start, End: l.End, Pid: l.Pid, Typ: syscall.F_UNLCK}
	switch l.Kind {
	case schema.Shared:
		out.Lk.Typ = syscall.F_RDLCK
	case schema.Exclusive:
		out.Lk.Typ = syscall.F_WRLCK
	default:
	}
	return c.status(err)
}

// SetLk is F_SETLK, and flock with LOCK_NB.
func (h *handler) SetLk(interrupt <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return h.tryLock(interrupt, in, &posix.LockRequest{Lock: requested(in)})
}

// SetLkw is F_SETLKW and flock. Any signal interrupts the wait, as on a local disk, and the mount's timeout applies
// only to reaching the cluster.
func (h *handler) SetLkw(interrupt <-chan struct{}, in *fuse.LkIn) fuse.Status {
	r := &posix.LockRequest{Lock: requested(in), Blocking: true}
	defer h.files.get(in.Fh).StopWaiting(r)
	defer h.waiting.Delete(r)
	for {
		if status := h.tryLock(interrupt, in, r); status != fuse.EAGAIN {
			return status
		}
		h.waiting.Store(r, schema.Wait{Ino: h.inode(in.NodeId), Lock: r.Lock})
		h.pump.Yield()
		select {
		case <-r.Changed:
		case <-time.After(posix.AskEvery):
		case <-interrupt:
			return fuse.EINTR
		case <-h.ctx.Done():
			return h.begin(interrupt, &in.InHeader).status(h.ctx.Err())
		}
	}
}

func (h *handler) tryLock(interrupt <-chan struct{}, in *fuse.LkIn, r *posix.LockRequest) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	f := h.files.get(in.Fh)
	if c.tree.IsView() { // nothing there changes, so nobody need be kept out
		return c.status(nil)
	}
	if r.Kind == schema.Unlocked {
		f.Unlock(c, r.Lock)
		return c.status(nil)
	}
	return c.status(f.Lock(c, r))
}
