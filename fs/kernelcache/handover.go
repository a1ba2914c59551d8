package kernelcache

import "time"

// maxSavedIdle bounds the inodes that are handed over although the kernel neither has them open nor may trust their
// attributes. It keeps a restart short, at the cost of the others' cached pages.
const maxSavedIdle = 1 << 14

// Saved is a Tracker's state, for the process that takes over its mount. Its field names are part of shm.Version. Times
// are as from now, and the successor counts them from later, so it waits too long and never too little.
type Saved struct {
	Inodes []SavedInode
	Names  []SavedName
}

// SavedInode is what the kernel has of an inode.
type SavedInode struct {
	Ino                                         uint64
	Shown                                       Attrs
	References                                  int64
	Granted                                     bool
	Left                                        time.Duration
	OldPages, Signalled, OldACL, Paged, Created bool
	Dir                                         uint64 // unless Created
	Names                                       []string
	LastName                                    string
}

// SavedName is a name that the kernel may trust.
type SavedName struct {
	Key  string
	Left time.Duration
}

// Save is to follow the last reply.
func (c *Tracker) Save() (s Saved) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at, idle := now(), 0
	c.current(at)
	for ino, n := range c.inodes {
		young, isYoung := c.generations[0].attrs.Get(ino)
		old, isOld := c.generations[1].attrs.Get(ino)
		if n.handles == 0 && !isYoung && !isOld && time.Duration(at-n.namedAt) > generationSpan {
			idle++
			if idle > maxSavedIdle {
				continue
			}
		}
		dir, creating := c.creating[ino]
		s.Inodes = append(s.Inodes, SavedInode{
			Ino: ino, Shown: n.shown, References: n.references, Granted: isYoung || isOld, Left: max(young, old).Left(),
			OldPages: n.oldPages, Signalled: n.signalled, OldACL: n.oldACL, Paged: n.paged, Created: !creating, Dir: dir,
			Names: n.names, LastName: n.lastName,
		})
	}
	for _, g := range c.generations {
		g.names.Scan(func(key string, grant nameGrant) bool {
			s.Names = append(s.Names, SavedName{key, grant.until.Left()})
			return true
		})
	}
	return s
}

// Restore is for a new Tracker.
func (c *Tracker) Restore(s Saved) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	g := c.current(at)
	for _, n := range s.Inodes {
		c.inodes[n.Ino] = &inodeState{
			shown: n.Shown, references: n.References, oldPages: n.OldPages, signalled: n.Signalled, oldACL: n.OldACL, paged: n.Paged,
			names: n.Names, lastName: n.LastName,
		}
		for _, key := range n.Names {
			c.named[key] = n.Ino
		}
		if n.Granted {
			g.attrs.Set(n.Ino, at.add(n.Left))
		}
		if !n.Created {
			c.creating[n.Ino] = n.Dir
		}
	}
	for _, name := range s.Names {
		c.grantName(name.Key, nameGrant{until: at.add(name.Left)})
	}
}

// Reopen records a handle that a predecessor opened. If that has left no word of the inode, its pages may be of any age.
func (c *Tracker) Reopen(ino uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inodes[ino] == nil {
		c.inodes[ino] = &inodeState{references: 1, oldPages: true, oldACL: true, paged: true}
	}
	c.inodes[ino].handles++
}
