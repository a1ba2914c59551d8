package kernelcache

import (
	"context"
	"sync"
	"time"

	"votefs/fs/schema"
	"votefs/store/base/span"
)

// noName matches no entry. Notifying it only waits for the kernel's lock on the directory.
const noName = "/"

type recalledName struct {
	key     string
	present bool
	nameGrant
}

type recalledAttrs struct {
	ino        uint64
	until      Deadline
	creatingIn uint64
}

// Recall returns once the kernel no longer trusts any name or attributes that it has from r.
func (c *Tracker) Recall(r span.Range) {
	names, attrs := c.granted(r)
	for _, a := range attrs {
		c.recallAttrs(a)
	}
	// Each directory by itself, since the lock of one may be held for as long as the names of another would last.
	byDir := map[uint64][]recalledName{}
	for _, n := range names {
		byDir[schema.Inode(n.key)] = append(byDir[schema.Inode(n.key)], n)
	}
	var dirs sync.WaitGroup
	for _, some := range byDir {
		dirs.Go(func() { c.recallNames(some) })
	}
	dirs.Wait()

	// Grants stay listed until now, so that an overlapping recall waits for them too.
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, g := range c.generations {
		for _, n := range names {
			if grant, _ := g.names.Get(n.key); grant.until == n.until {
				g.names.Delete(n.key)
			}
		}
		for _, a := range attrs {
			if until, _ := g.attrs.Get(a.ino); until == a.until {
				g.attrs.Delete(a.ino)
			}
		}
	}
}

// granted lists the grants in r, and marks what they belong to as contended.
func (c *Tracker) granted(r span.Range) (names []recalledName, attrs []recalledAttrs) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	current := c.current(at)
	last := schema.Inode(r.Hi)
	if schema.Names(last).Covers(r) {
		current.contend(last)
	}
	for _, g := range c.generations {
		g.names.Ascend(r.Lo, func(key string, grant nameGrant) bool {
			if key >= r.Hi {
				return false
			}
			names = append(names, recalledName{key, c.named[key] != 0, grant})
			if at < grant.until {
				current.contend(schema.Inode(key))
			}
			return true
		})
		g.attrs.Ascend(schema.Inode(r.Lo), func(ino uint64, until Deadline) bool {
			if schema.Body(ino).Overlaps(r) {
				attrs = append(attrs, recalledAttrs{ino, until, c.creating[ino]})
				if n := c.inodes[ino]; n != nil {
					n.uncachedUntil = at.add(uncachedFor)
				}
			}
			return ino < last
		})
	}
	return names, attrs
}

func (g *generation) contend(dir uint64) {
	if g.contended == nil {
		g.contended = map[uint64]bool{}
	}
	if len(g.contended) < maxGrants {
		g.contended[dir] = true
	}
}

func (c *Tracker) recallAttrs(a recalledAttrs) {
	if a.creatingIn != 0 {
		// The kernel holds the directory's lock until it has read the reply.
		within(a.until, func(context.Context) { c.notifier.ForgetNames(Name{Dir: a.creatingIn, Name: noName}) })
	}
	// If the kernel does not know an inode that it has references to, the reply that introduces it is on its way.
	for pause := 50 * time.Microsecond; !c.notifier.ForgetAttrs(a.ino); pause = min(2*pause, slack) {
		if _, referenced := c.Last(a.ino); !referenced || a.until.add(slack).Left() == 0 {
			return
		}
		time.Sleep(pause)
	}
}

// within runs notify, but stops waiting for it once the kernel has timed out by itself. A notification can be stuck
// behind a call that is waiting for this very recall to end.
func within(until Deadline, notify func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.Background(), until.Left()+slack)
	go func() {
		defer cancel()
		notify(ctx)
	}()
	<-ctx.Done()
}
