// Package fusefs mounts the filesystem through FUSE. Its handlers only translate: package posix does the work.
package fusefs

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/fusefs/device"
	"votefs/fs/fusefs/pump"
	"votefs/fs/kernelcache"
	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/fs/vfs"
	"votefs/replica/session"
)

// A handler answers one mount's FUSE requests.
type handler struct {
	fuse.RawFileSystem // ENOSYS for what the kernel can do without: ioctl, poll

	options  Options
	owner    posix.Owner
	root     uint64 // the inode that is mounted
	router   *vfs.Router
	pump     *pump.Pump
	device   *device.Mount
	region   *shm.Region
	features kernelcache.Features
	ctx      context.Context // ends when calls should stop waiting, because the mount is going

	suspended atomic.Bool // calls that stop waiting are for the successor
	written   sync.Map    // the unique ids of such writes as have only their sync left to do

	lastHandle atomic.Uint64
	shared     *shm.Table[handleSlot]
	files      handles[*file]
	dirs       handles[*directory]
	listings   listings
	waiting    sync.Map // the blocked lock requests, each with its schema.Wait
	retries    pidSet   // threads that have just got ESTALE, for which the kernel is walking the path again
	listers    pidSet   // processes that have just listed the name of another container
}

func (h *handler) String() string { return "votefs" }

// inode returns the inode that the kernel means. It knows each by its number, but for the one that is mounted.
func (h *handler) inode(nodeID uint64) uint64 {
	// Requests that are about no inode have 0.
	if nodeID <= fuse.FUSE_ROOT_ID {
		return h.root
	}
	return nodeID
}

// nodeID is the inverse of inode.
func (h *handler) nodeID(ino uint64) uint64 {
	if ino == h.root {
		return fuse.FUSE_ROOT_ID
	}
	return ino
}

// ForgetAttrs implements kernelcache.Notifier.
func (h *handler) ForgetAttrs(ino uint64) bool { return h.pump.ForgetAttrs(h.nodeID(ino)) }

// Knows implements kernelcache.Notifier.
func (h *handler) Knows(ino uint64) bool { return h.ForgetAttrs(ino) }

// ForgetPages implements kernelcache.Notifier.
func (h *handler) ForgetPages(ino, offset, length uint64) {
	h.device.Notify(pump.ForgetPages(h.nodeID(ino), int64(offset), int64(length)), nil)
}

// ForgetNames implements kernelcache.Notifier.
func (h *handler) ForgetNames(names ...kernelcache.Name) {
	var notifications []byte
	for _, n := range names {
		notifications = append(notifications, pump.ForgetName(h.nodeID(n.Dir), n.Name, n.ExpireOnly)...)
	}
	h.device.Notify(notifications, nil)
}

// AwaitLock implements kernelcache.Notifier. The kernel takes the lock before it looks at the inode or the name.
func (h *handler) AwaitLock(ino uint64, started func(statPath string)) {
	h.device.Notify(pump.ForgetName(h.nodeID(ino), "/", false), started)
}

// Features implements kernelcache.Notifier.
func (h *handler) Features() kernelcache.Features { return h.features }

// Forget is the kernel dropping references to an inode.
func (h *handler) Forget(nodeID, references uint64) {
	ino := h.inode(nodeID)
	h.router.Tree(ino).Kernel().Forget(ino, references)
}

// StatFs never waits, so df and umount work without a quorum.
func (h *handler) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	s := h.router.Tree(h.inode(in.NodeId)).Space()
	*out = fuse.StatfsOut{
		Bsize: schema.PageSize, Frsize: schema.PageSize, NameLen: schema.MaxNameBytes,
		Blocks: s.TotalBytes / schema.PageSize, Bfree: s.FreeBytes / schema.PageSize, Bavail: s.AvailableBytes / schema.PageSize,
		Files: s.TotalFiles, Ffree: s.FreeFiles,
	}
	return fuse.OK
}

// status ends a call, and gives the kernel its errno.
func (c *call) status(err error) fuse.Status {
	interrupted := c.end()
	var errno syscall.Errno
	switch {
	case err == nil:
		return fuse.OK
	case errors.Is(err, session.ErrNoSpace):
		return fuse.Status(syscall.ENOSPC)
	case errors.Is(err, session.ErrQuota):
		return fuse.Status(syscall.EDQUOT)
	case errors.Is(err, session.ErrReadOnly):
		return fuse.EROFS
	case errors.Is(err, context.Canceled) && interrupted:
		return fuse.EINTR
	case errors.Is(err, context.Canceled) && c.handler.suspended.Load():
		return pump.HandOn
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded), errors.Is(err, session.ErrClosed):
		return fuse.EIO
	}
	// Only a bare errno is the tree's answer. A wrapped one comes from a disk or a socket.
	errno, _ = err.(syscall.Errno) //nolint:errorlint
	if errno == 0 {
		c.handler.options.Log.Error("a filesystem call failed", "error", err)
		return fuse.EIO
	}
	if errno == syscall.ESTALE {
		c.handler.retries.add(c.pid, time.Second)
	}
	return fuse.Status(errno)
}

// handles finds open files or directories by the kernel's numbers. mu guards it all, and nothing is called under it.
type handles[T any] struct {
	mu   sync.Mutex
	open map[uint64]T
}

func (hs *handles[T]) set(number uint64, handle T) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	if hs.open == nil {
		hs.open = map[uint64]T{}
	}
	hs.open[number] = handle
}

func (hs *handles[T]) get(number uint64) T {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	return hs.open[number]
}

func (hs *handles[T]) remove(number uint64) T {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	handle := hs.open[number]
	delete(hs.open, number)
	return handle
}
