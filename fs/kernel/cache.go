// Package kernel keeps track of the names, attributes and pages that the kernel has cached from a mount, decides
// how long it may trust each, and takes them back before another mount changes them.
//
// Name, Renamed, Attrs and Open must be called while the lock on what they describe cannot be recalled.
package kernel

import (
	"sync"
	"time"

	"github.com/tidwall/btree"

	"votefs/fs/suite"
)

const (
	maxTimeout = time.Second
	// To notify a directory's name detaches it: getcwd fails below it, and mounts on it are lost. That is fair only
	// when another mount means to move or remove it. A recall spares the other names that were used within a second,
	// so a directory's is notified only for dirLinger after its timeout, the two together being less than that.
	dirTimeout = 500 * time.Millisecond
	dirLinger  = 450 * time.Millisecond
	// slack covers the kernel's coarse clock, and that it starts a timeout only when it reads the reply.
	slack = 25 * time.Millisecond
	// generationSpan keeps a grant well past its timeout, in case the kernel was slow to read the reply.
	generationSpan = 2 * maxTimeout
	// maxGrants bounds each index of a generation. Beyond it the kernel is told to cache nothing.
	maxGrants = 1 << 17
)

// Notifier makes the kernel forget.
type Notifier interface {
	// ForgetAttrs never blocks. It reports false if the kernel does not know the inode.
	ForgetAttrs(ino uint64) bool
	// ForgetName blocks while any call holds the kernel's lock on dir.
	ForgetName(dir uint64, name string)
	// ForgetPages blocks while any read or write holds one of the file's pages.
	ForgetPages(ino uint64)
}

// Deadline is when the kernel must stop trusting something, on the monotonic clock. Zero means at once.
type Deadline time.Duration

var origin = time.Now()

func now() Deadline { return Deadline(time.Since(origin)) }

func (d Deadline) add(more time.Duration) Deadline { return d + Deadline(more) }

// Left returns the timeout to put in a reply that is sent now.
func (d Deadline) Left() time.Duration { return max(0, time.Duration(d-now())) }

type nameGrant struct {
	until Deadline
	isDir bool
}

// A generation holds what was granted during one generationSpan, so that expiry costs nothing per entry.
type generation struct {
	start     Deadline
	names     btree.Map[string, nameGrant]
	attrs     btree.Map[uint64, Deadline]
	contended map[uint64]bool // directories from which names were recalled
}

// Cache mirrors one mount's kernel caches.
type Cache struct {
	notifier Notifier

	mu          sync.Mutex
	generations [2]*generation // the current one first
	inodes      map[uint64]*inode
	creating    map[uint64]uint64 // new files whose reply the kernel may not have read yet, and their directories
}

// NewCache returns the Cache of a kernel that knows nothing yet.
func NewCache(n Notifier) *Cache {
	return &Cache{
		notifier:    n,
		generations: [2]*generation{{start: now()}, {}},
		inodes:      map[uint64]*inode{},
		creating:    map[uint64]uint64{},
	}
}

func (c *Cache) current(at Deadline) *generation {
	if age := time.Duration(at - c.generations[0].start); age > 2*generationSpan {
		c.generations = [2]*generation{{start: at}, {}}
	} else if age > generationSpan {
		c.generations = [2]*generation{{start: at}, c.generations[0]}
	}
	return c.generations[0]
}

// Name returns until when the kernel may cache the name at key, or its absence. lease is what is left of the
// session's lease.
func (c *Cache) Name(key string, isDir bool, lease time.Duration) Deadline {
	timeout := maxTimeout
	if isDir {
		timeout = dirTimeout
	}
	timeout = min(timeout, lease-slack)
	dir := suite.Inode(key)

	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	g := c.current(at)
	if timeout <= 0 || g.contended[dir] || c.generations[1].contended[dir] || g.names.Len() >= maxGrants {
		return 0
	}
	g.grantName(key, nameGrant{at.add(timeout), isDir})
	return at.add(timeout)
}

func (g *generation) grantName(key string, grant nameGrant) {
	if old, ok := g.names.Set(key, grant); ok && old.until > grant.until {
		g.names.Set(key, nameGrant{old.until, grant.isDir})
	}
}

// Renamed records that the kernel will move its entry for one name to another, timeout and all.
func (c *Cache) Renamed(fromKey, toKey string, isDir bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	current := c.current(now())
	for _, g := range c.generations {
		if grant, ok := g.names.Get(fromKey); ok {
			current.grantName(toKey, nameGrant{grant.until, isDir})
		}
	}
}
