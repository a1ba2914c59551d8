package coordinator

import (
	"time"

	"votefs/store/record"
)

// Committed batches are kept for slower representatives, within these bounds. One that needs an
// older batch rejoins at the commit point, with a hole.
const (
	maxKeptBytes = 80 << 20
	maxKeptTime  = 2 * time.Second
)

// slot is a batch in the commit order.
type slot struct {
	batch    *record.Batch
	payloads [][]byte
	bytes    int
	bulky    bool // it is nearly all payloads, which add nothing to the intents that a promise must carry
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
	factBytes := s.bytes
	for _, data := range s.payloads {
		s.bytes += len(data)
	}
	s.bulky = s.bytes >= maxBatchBytes/4 && factBytes <= s.bytes/16
	s.since = c.node.Now()
	c.slots, c.slotBytes, c.last = append(c.slots, s), c.slotBytes+s.bytes, s.batch.Version
	c.table = record.Extend(c.table, s.batch)
	if s.batch.Rules != nil {
		c.proposal = s.batch
	}
	for _, f := range c.followers {
		f.news.Notify()
	}
}

// advance commits what a write quorum has stored.
func (c *Coordinator) advance() {
	stored, committed := min(c.stored(), c.last), false
	// An adopted batch commits only under one of this epoch. Otherwise a candidate whose last batch
	// is of an epoch in between could still replace it.
	if stored >= c.opening && stored > c.point.Version && c.ctx.Err() == nil {
		for c.point.Version < stored {
			s, rules := c.slotAt(c.point.Version+1), c.point.Rules
			if c.point = c.point.After(s.batch); s.batch == c.proposal {
				c.proposal = nil
				c.ruled(rules)
			}
			for _, done := range s.done {
				done()
			}
			s.done = nil
		}
		c.work.Notify()
		committed = true
	}
	for _, f := range c.followers {
		if committed || f.witness {
			f.news.Notify()
		}
	}
	c.trim()
	c.changed.Broadcast()
}

func (c *Coordinator) trim() {
	everywhere := c.point.Version
	for _, f := range c.followers {
		everywhere = min(everywhere, f.stored.value)
	}
	for now := c.node.Now(); c.oldest() <= c.point.Version; {
		s := c.slots[0]
		if s.batch.Version > everywhere && c.slotBytes <= maxKeptBytes && now-s.since <= maxKeptTime {
			break
		}
		c.slots[0], c.slots, c.slotBytes = nil, c.slots[1:], c.slotBytes-s.bytes
	}
}
