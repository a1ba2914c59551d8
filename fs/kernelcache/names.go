package kernelcache

import (
	"context"
	"slices"
	"syscall"
	"time"

	"votefs/fs/schema"
)

// movedWithin is the longest that the kernel is taken to spend between the two lookups of a rename.
const movedWithin = 10 * time.Second

type nameGrant struct {
	until Deadline
	// readBy is set if the reply may be one that the kernel takes in without the directory's lock, and so after a
	// notification that was sent later. It is when that should have happened.
	readBy Deadline
}

// Name returns until when the kernel may cache that the name at key stands for ino, or is absent if that is 0. lease
// is what is left of the session's lease.
func (c *Tracker) Name(key string, ino uint64, lease time.Duration) Deadline {
	timeout := min(maxTimeout, lease-slack)
	if ino != 0 && !c.notifier.Features().ExpireOnly {
		timeout = min(timeout, outwaitedTimeout)
	}
	dir := schema.Inode(key)

	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	g := c.current(at)
	c.bind(key, ino, at)
	timeout = min(timeout, c.trustFor(dir, ino))
	if timeout <= 0 || g.contended[dir] || c.generations[1].contended[dir] || g.names.Len() >= maxGrants {
		return 0
	}
	grant := nameGrant{until: at.add(timeout)}
	if n := c.inodes[ino]; n != nil && n.references > 1 {
		grant.readBy = at.add(slack)
	}
	c.grantName(key, grant)
	return grant.until
}

// trustFor shortens the timeout of a file's name in a directory that another mount has changed lately, and may well change again.
// A notification needs the directory's lock. So two mounts that each hold it, in a call that needs a name which the other's
// kernel has, can only wait for those names to time out.
func (c *Tracker) trustFor(dir, ino uint64) time.Duration {
	const ageParts = 64
	parent, child := c.inodes[dir], c.inodes[ino]
	if parent == nil || !parent.shown.ChangedElsewhere || child != nil && child.shown.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		return maxTimeout
	}
	timeout := time.Since(time.Unix(parent.shown.Mtime.Sec, int64(parent.shown.Mtime.Nsec))).Abs() / ageParts
	if timeout < 2*slack { // a recall could take longer than that
		return 0
	}
	return timeout
}

// bind records which inode the kernel has under a name.
func (c *Tracker) bind(key string, ino uint64, at Deadline) {
	old, n := c.named[key], c.inodes[ino]
	if n != nil {
		n.lastName, n.namedAt = key, at
	}
	if old == ino {
		return
	}
	if before := c.inodes[old]; before != nil {
		before.names = slices.DeleteFunc(before.names, func(name string) bool { return name == key })
	}
	delete(c.named, key)
	if ino != 0 {
		c.named[key] = ino
	}
	if n != nil {
		n.names = append(n.names, key)
	}
}

func (c *Tracker) grantName(key string, grant nameGrant) {
	young, _ := c.generations[0].names.Get(key)
	old, _ := c.generations[1].names.Get(key)
	c.generations[0].names.Set(key, nameGrant{grant.until.after(young.until, old.until), grant.readBy})
}

// Renamed records that the kernel will move its entry for ino from one name to another, timeout and all.
func (c *Tracker) Renamed(fromKey, toKey string, ino uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	c.current(at)
	for _, g := range c.generations {
		if grant, ok := g.names.Get(fromKey); ok {
			c.grantName(toKey, grant)
		}
	}
	if c.named[fromKey] == ino {
		c.bind(fromKey, 0, at)
	}
	c.bind(toKey, ino, at)
}

// LastName returns the key of the name under which the kernel was last shown an inode, and whether a rename that
// began with that name may still be under way.
func (c *Tracker) LastName(ino uint64) (key string, recent bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.inodes[ino]; n != nil && n.lastName != "" {
		return n.lastName, now() < n.namedAt.add(movedWithin)
	}
	return "", false
}

// InUse drops the kernel's entries for an inode that has no name any more, and reports whether the kernel still
// has it: for a bind mount, say, or an O_PATH descriptor.
func (c *Tracker) InUse(ino uint64) bool {
	c.mu.Lock()
	var names []string
	n := c.inodes[ino]
	open := n != nil && n.handles > 0
	if n != nil {
		names = slices.Clone(n.names)
	}
	for _, key := range names {
		c.bind(key, 0, now())
	}
	c.mu.Unlock()
	if !open && !c.notifier.Knows(ino) {
		return false
	}
	if len(names) > 0 {
		within(now().add(maxTimeout), func(context.Context) {
			for _, key := range names {
				c.notifier.ForgetNames(Name{Dir: schema.Inode(key), Name: schema.Name(key)})
			}
		})
	}
	return open || c.notifier.Knows(ino)
}

// recallNames never drops a name that stands for something, since the other mount may well leave it as it is.
func (c *Tracker) recallNames(names []recalledName) {
	var until, readBy, outwait Deadline
	expires := c.notifier.Features().ExpireOnly
	for _, n := range names {
		until, readBy = max(until, n.until), max(readBy, n.readBy)
		if n.present && !expires {
			outwait = max(outwait, n.until.add(slack))
		}
	}
	notify := func(names []recalledName) {
		within(until, func(ctx context.Context) {
			for some := range slices.Chunk(names, maxNames) {
				batch := make([]Name, len(some))
				for i, n := range some {
					batch[i] = Name{schema.Inode(n.key), schema.Name(n.key), expires}
					if n.present && !expires {
						batch[i].Name = noName
					}
				}
				if ctx.Err() == nil {
					c.notifier.ForgetNames(batch...)
				}
			}
		})
	}
	unread := readBy.Left() > 0
	notify(names)
	time.Sleep(outwait.Left())
	if !expires || readBy == 0 {
		return
	}
	racing := slices.DeleteFunc(slices.Clone(names), func(n recalledName) bool { return n.readBy == 0 })
	if unread {
		time.Sleep(readBy.Left())
		notify(racing)
	}
	// A caller that is kept off its core for longer still would bring the name back.
	if late := readBy.add(4 * slack).Left(); late > 0 {
		time.AfterFunc(late, func() { notify(racing) })
	}
}
