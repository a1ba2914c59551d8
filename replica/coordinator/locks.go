package coordinator

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// request waits for all of its locks at once, behind every earlier request that conflicts with it.
// A session pins nothing while it waits, so there are no deadlocks, and nobody starves.
type request struct {
	*wire.Acquire
	client *client
}

// against returns the keys that cl holds in a way that conflicts with lock (directories, figure 8).
func (cl *client) against(lock *wire.Lock) *span.Set {
	if lock.Write {
		return &cl.read
	}
	return &cl.write
}

func (r *request) conflicts(o *request) bool {
	return r.client != o.client && slices.ContainsFunc(r.Locks, func(a *wire.Lock) bool {
		return slices.ContainsFunc(o.Locks, func(b *wire.Lock) bool {
			return (a.Write || b.Write) && a.Need.Keys().Overlaps(b.Need.Keys())
		})
	})
}

// schedule grants every request that it can, and goes after the locks that the others wait for.
func (c *Coordinator) schedule() {
	if c.ctx.Err() != nil {
		return
	}
	var blocked []*request
	for _, r := range slices.Clone(c.waiting) {
		if r.client.link == nil || r.client.ordered.broken {
			continue // broken earlier in this pass
		}
		if slices.ContainsFunc(blocked, r.conflicts) || c.clearWay(r) {
			blocked = append(blocked, r)
		} else {
			c.grant(r)
		}
	}
}

// clearWay recalls the locks that conflict with r, and reports whether there are any.
func (c *Coordinator) clearWay(r *request) (blocked bool) {
	for _, holder := range c.clients {
		for _, lock := range r.Locks {
			if holder != r.client && holder.against(lock).Overlaps(lock.Need.Keys()) {
				blocked = true
				c.recall(holder, lock)
			}
		}
	}
	return blocked
}

func (c *Coordinator) recall(holder *client, lock *wire.Lock) {
	if holder.ordered.broken {
		return // its locks are about to be freed
	}
	left := holder.until - c.node.Now()
	if left < 0 {
		c.node.Log.Info("taking the locks of a silent session", "session", holder.name)
		c.detach(holder)
		c.markBroken(holder, false, func() {})
		return
	}
	c.reviewIn(left + time.Millisecond)
	l := holder.link
	if l == nil || slices.ContainsFunc(l.recalled, func(earlier *wire.Recall) bool {
		return earlier.Lock.Need.Keys().Covers(lock.Need.Keys()) && (earlier.Lock.Write || !lock.Write)
	}) {
		return
	}
	c.recalls++
	recall := &wire.Recall{Id: c.recalls, Lock: lock}
	l.recalled = append(l.recalled, recall)
	c.tell(holder, l, &wire.Frame{Recall: recall})
}

// reviewIn has the waiting requests scheduled again within d.
func (c *Coordinator) reviewIn(d time.Duration) {
	at := c.node.Now() + d
	if c.review != nil {
		if c.reviewAt <= at {
			return
		}
		c.review.Stop()
	}
	c.reviewAt = at
	c.review = time.AfterFunc(d, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.review = nil
		c.schedule()
	})
}

// grant gives r each lock that it needs, widened as far as nobody else holds or awaits the keys.
func (c *Coordinator) grant(r *request) {
	cl := r.client
	grant := &wire.Grant{Id: r.Id}
	for _, lock := range r.Locks {
		if lock.Eager && !c.inDemand(lock.Need.Keys(), cl) {
			lock = &wire.Lock{Need: lock.Need, Want: lock.Want, Narrow: lock.Narrow, Write: true}
		}
		need, keys := lock.Need.Keys(), lock.Want.Keys()
		if lock.Narrow || !keys.Covers(need) {
			keys = need
		}
		keys = keys.Intersect(wire.SessionKeys)
		for _, other := range c.clients {
			if other != cl {
				keys = other.against(lock).Avoid(keys, need)
			}
		}
		for _, other := range c.waiting {
			for _, awaited := range other.Locks {
				if other.client != cl && (lock.Write || awaited.Write) {
					keys = keys.Avoid(need, awaited.Need.Keys())
				}
			}
		}
		cl.read.Add(keys)
		if grant.Read = append(grant.Read, wire.NewRange(keys)); lock.Write {
			cl.write.Add(keys)
			grant.Write = append(grant.Write, wire.NewRange(keys))
		}
	}
	c.answer(r, grant)
}

// inDemand reports whether any session but cl holds or awaits some of keys.
func (c *Coordinator) inDemand(keys span.Range, cl *client) bool {
	for _, other := range c.clients {
		if other != cl && other.read.Overlaps(keys) {
			return true
		}
	}
	return slices.ContainsFunc(c.waiting, func(r *request) bool {
		return r.client != cl && slices.ContainsFunc(r.Locks, func(lock *wire.Lock) bool { return lock.Need.Keys().Overlaps(keys) })
	})
}

func (c *Coordinator) answer(r *request, grant *wire.Grant) {
	c.waiting = slices.DeleteFunc(c.waiting, func(o *request) bool { return o == r })
	grant.Releases = r.client.link.releases
	c.tell(r.client, r.client.link, &wire.Frame{Grant: grant})
}

func (c *Coordinator) release(cl *client, release *wire.Release) {
	l, keys := cl.link, release.Keys.Keys()
	l.recalled = slices.DeleteFunc(l.recalled, func(r *wire.Recall) bool { return r.Id == release.Id })
	if !release.Refused {
		l.releases++
		if cl.write.Remove(keys); !release.KeepRead {
			cl.read.Remove(keys)
		}
		return
	}
	for _, r := range slices.Clone(c.waiting) {
		if r.client != cl && slices.ContainsFunc(r.Locks, func(lock *wire.Lock) bool {
			return lock.Write && lock.Need.Keys().Overlaps(keys)
		}) {
			c.answer(r, &wire.Grant{Id: r.Id, Refused: release.Keys})
		}
	}
}
