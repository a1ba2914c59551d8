package kernelcache

import (
	"context"
	"time"

	"votefs/fs/schema"
)

const (
	// maxInodes bounds what is remembered of inodes that are not open. To forget one costs its cached pages.
	maxInodes = 1 << 18
	// uncachedFor is how long an inode's attributes go uncached after another mount has changed or recalled them.
	// A notification makes the kernel discard any reply still on its way, and carry on with the size, mode and
	// pages it had. What is not cached needs no notification, so replies that bring news always arrive.
	uncachedFor = 250 * time.Millisecond
)

// Reply is a kind of reply that carries attributes. The kernel treats each differently.
type Reply int

// The kinds of Reply.
const (
	// Getattr is ignored if a notification overtakes it, drops pages if the size or mtime is new, and drops ACLs.
	Getattr Reply = iota
	// Lookup is like Getattr, but may keep ACLs, and adds a reference to the inode.
	Lookup
	// Create adds a reference, and is believed even if a notification overtakes it. Call Creating first.
	Create
	// Link is like Create, for replies that open no new file, so that nothing shows when they have arrived.
	Link
	// Setattr keeps pages and ACLs, and older kernels believe it even if a notification overtakes it.
	Setattr
)

// Attrs is the part of an inode's attributes that matters to the kernel's caches.
type Attrs struct {
	Size           uint64
	Mtime          schema.Time
	DataVersion    uint64
	Mode, Uid, Gid uint32
	ACLChanges     uint32
	// ChangedElsewhere says that a directory has its Mtime from another mount.
	ChangedElsewhere bool
}

type inodeState struct {
	shown         Attrs
	uncachedUntil Deadline
	references    int64
	handles       int32
	oldPages      bool // the kernel may have pages from before another mount's write
	signalled     bool // it has since been shown a new size or mtime, which makes it drop them
	oldACL        bool // it may have an ACL that has changed
	paged         bool // it has read or written through its page cache

	names    []string // the keys under which it has the inode
	lastName string
	namedAt  Deadline
}

func (c *Tracker) drop(ino uint64) {
	for _, key := range c.inodes[ino].names {
		delete(c.named, key)
	}
	delete(c.inodes, ino)
}

func (n *inodeState) mustPurge() bool { return n.oldPages && !n.signalled && n.handles > 0 }

func (n *inodeState) seeData(version uint64) {
	if version != n.shown.DataVersion {
		n.shown.DataVersion, n.oldPages, n.signalled = version, true, false
	}
}

func (n *inodeState) see(a Attrs, reply Reply, at Deadline) {
	old := n.shown
	news := a.DataVersion != old.DataVersion || a.Mode != old.Mode || a.Uid != old.Uid || a.Gid != old.Gid
	if news && old.Mode != 0 && reply != Setattr {
		n.uncachedUntil = at.add(uncachedFor)
	}
	n.seeData(a.DataVersion)
	n.signalled = reply != Setattr && (n.signalled || old.Mode != 0 && (a.Size != old.Size || a.Mtime != old.Mtime))
	n.oldACL = reply != Getattr && (n.oldACL || a.ACLChanges != old.ACLChanges)
	if reply != Getattr && reply != Setattr {
		n.references++
	}
	n.shown = a
}

func (c *Tracker) inode(ino uint64) *inodeState {
	n := c.inodes[ino]
	if n == nil {
		if len(c.inodes) >= maxInodes {
			c.evict()
		}
		n = &inodeState{}
		c.inodes[ino] = n
	}
	return n
}

// evict forgets a random inode that is neither open nor granted, if it finds one quickly.
func (c *Tracker) evict() {
	tries := 0
	for ino, n := range c.inodes {
		_, young := c.generations[0].attrs.Get(ino)
		_, old := c.generations[1].attrs.Get(ino)
		if n.handles == 0 && !young && !old {
			c.drop(ino)
			return
		}
		tries++
		if tries == 16 {
			return
		}
	}
}

// Attrs records that a reply will show a to the kernel, and returns until when it may cache them.
func (c *Tracker) Attrs(ino uint64, a Attrs, reply Reply, lease time.Duration) Deadline {
	timeout := min(maxTimeout, lease-slack)

	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	g := c.current(at)
	n := c.inode(ino)
	n.see(a, reply, at)
	if timeout <= 0 || reply == Link || reply == Setattr || at < n.uncachedUntil || n.mustPurge() || n.oldACL ||
		g.attrs.Len() >= maxGrants {
		return 0
	}
	until := at.add(timeout)
	young, _ := g.attrs.Get(ino)
	old, _ := c.generations[1].attrs.Get(ino)
	g.attrs.Set(ino, until.after(young, old))
	return until
}

// Last returns the attributes that the kernel was last shown.
func (c *Tracker) Last(ino uint64) (Attrs, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.inodes[ino]; n != nil && n.shown.Mode != 0 {
		return n.shown, true
	}
	return Attrs{}, false
}

// Empty reports whether the kernel has forgotten every inode.
func (c *Tracker) Empty() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.inodes) == 0
}

// Forget records that the kernel has dropped references to an inode.
func (c *Tracker) Forget(ino, references uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.inodes[ino]; n != nil {
		n.references -= int64(references)
		if n.references <= 0 && n.handles == 0 {
			c.drop(ino)
		}
	}
}

// Creating records that the reply that creates and opens a file in dir is on its way.
func (c *Tracker) Creating(ino, dir uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.creating[ino] = dir
}

// Created records that the kernel has used the new file, and so has read that reply.
func (c *Tracker) Created(ino uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.creating, ino)
}

// Open records a new handle, and reports whether the kernel may keep the pages it has.
func (c *Tracker) Open(ino, dataVersion uint64) (keepPages bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.inode(ino)
	if dataVersion != n.shown.DataVersion {
		n.uncachedUntil = now().add(uncachedFor)
	}
	n.seeData(dataVersion)
	keepPages, n.oldPages = !n.oldPages, false
	n.handles++
	return keepPages
}

// Close undoes Open.
func (c *Tracker) Close(ino uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.creating, ino)
	n := c.inodes[ino]
	n.handles--
	if n.references <= 0 && n.handles == 0 {
		c.drop(ino)
	}
}

// MarkPagesStale records that the kernel's pages hold writes that never took effect.
func (c *Tracker) MarkPagesStale(ino uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.inodes[ino]; n != nil {
		n.oldPages, n.signalled = true, false
	}
}

// InvalidateAttrs makes the kernel ask for an inode's attributes again, after a change that it did not expect.
func (c *Tracker) InvalidateAttrs(ino uint64) { c.notifier.ForgetAttrs(ino) }

// BeforeRead drops an open file's pages if they are out of date and the kernel cannot tell, because the size and
// mtime look as they did. Call it before the reply to the getattr with which the kernel starts a read.
func (c *Tracker) BeforeRead(ctx context.Context, ino uint64, timeout time.Duration) error {
	c.mu.Lock()
	n := c.inodes[ino]
	if n == nil || !n.mustPurge() {
		c.mu.Unlock()
		return nil
	}
	version := n.shown.DataVersion
	c.mu.Unlock()

	return await(ctx, timeout, func() {
		c.notifier.ForgetPages(ino, 0, 0)
		c.mu.Lock()
		defer c.mu.Unlock()
		n.oldPages = n.oldPages && n.shown.DataVersion != version
	})
}

// Paging records that the kernel is about to have pages of an open file.
func (c *Tracker) Paging(ino uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.inodes[ino]; n != nil {
		n.paged = true
	}
}

// AfterDirectWrite drops the pages that a write has bypassed, as ForgetPages counts them. Call it before the reply.
// The kernel drops none, or drops them too early for a read that runs alongside.
func (c *Tracker) AfterDirectWrite(ctx context.Context, ino, offset, length uint64) {
	c.mu.Lock()
	n := c.inodes[ino]
	paged := n != nil && n.paged
	c.mu.Unlock()
	// The read that holds a page can be queued behind this very write.
	if paged && await(ctx, maxTimeout, func() { c.notifier.ForgetPages(ino, offset, length) }) != nil {
		c.MarkPagesStale(ino)
	}
}

func await(ctx context.Context, timeout time.Duration, notify func()) error {
	done := make(chan struct{})
	go func() {
		defer close(done)
		notify()
	}()
	select {
	case <-done:
		return nil
	case <-time.After(timeout):
		return context.DeadlineExceeded
	case <-ctx.Done():
		return ctx.Err()
	}
}
