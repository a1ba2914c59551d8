package coordinator

import (
	"time"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// Committed batches are kept for slower representatives, within these bounds. One that needs an
// older batch rejoins at the commit point, with a hole.
const (
	maxKeptBytes = 64 << 20
	maxKeptTime  = 2 * time.Second
)

// slot is a batch in the commit order.
type slot struct {
	batch    *record.Batch
	payloads [][]byte
	bytes    int
	since    time.Duration
	done     []func() // run under the mutex once the batch has committed
}

func (c *Coordinator) oldest() uint64 { return c.last + 1 - uint64(len(c.slots)) }

func (c *Coordinator) slotAt(version uint64) *slot { return c.slots[version-c.oldest()] }

// order gives s the next place, and has it streamed.
func (c *Coordinator) order(s *slot) {
	for _, e := range s.batch.GetFacts().GetEntries() {
		s.bytes += e.Weight()
	}
	for _, data := range s.payloads {
		s.bytes += len(data)
	}
	s.since = c.node.Now()
	c.slots, c.slotBytes, c.last = append(c.slots, s), c.slotBytes+s.bytes, s.batch.Version
	c.table = record.Extend(c.table, s.batch)
	if s.batch.Rules != nil {
		c.proposal = s.batch
	}
	for _, f := range c.followers {
		f.bell.Ring()
	}
}

// reach returns the highest value attained by a write quorum, under the rules in force and under any
// that are proposed.
func reach[T ~uint64 | ~int64](c *Coordinator, value func(f *follower, proposed bool) T) T {
	under := func(rules *record.Rules, proposed bool) T {
		return quorum.Reach(rules, func(m *record.Member) T {
			if f := c.followers[m.Node]; f != nil && f.disk == m.Disk {
				return value(f, proposed)
			}
			return 0
		})
	}
	if c.proposal == nil {
		return under(c.point.Rules, false)
	}
	return min(under(c.point.Rules, false), under(c.proposal.Rules, true))
}

// advance commits what a write quorum has stored.
func (c *Coordinator) advance() {
	stored := reach(c, func(f *follower, proposed bool) uint64 {
		if proposed && f.whole < c.proposal.Version-1 {
			return 0 // the new read quorums must find everything that the old ones could
		}
		return f.stored
	})
	// An adopted batch commits only under one of this epoch. Otherwise a candidate whose last batch
	// is of an epoch in between could still replace it.
	if stored >= c.opening && stored > c.point.Version && c.ctx.Err() == nil {
		for c.point.Version < stored {
			s := c.slotAt(c.point.Version + 1)
			if c.point = c.point.After(s.batch); s.batch == c.proposal {
				c.proposal = nil
				c.dismiss()
			}
			for _, done := range s.done {
				done()
			}
			s.done = nil
		}
		for _, f := range c.followers {
			f.bell.Ring()
		}
		c.work.Ring()
	}
	c.trim()
	c.changed.Broadcast()
}

func (c *Coordinator) trim() {
	everywhere := c.point.Version
	for _, f := range c.followers {
		everywhere = min(everywhere, f.stored)
	}
	for now := c.node.Now(); c.oldest() <= c.point.Version; {
		s := c.slots[0]
		if s.batch.Version > everywhere && c.slotBytes <= maxKeptBytes && now-s.since <= maxKeptTime {
			break
		}
		c.slots[0], c.slots, c.slotBytes = nil, c.slots[1:], c.slotBytes-s.bytes
	}
}
