package coordinator

import (
	"time"

	"votefs/replica/wire"
)

// Renewals are nearly all that an idle node does, so a container that nobody uses makes fewer. Leases
// keep their length: only the margin for a late renewal shrinks, and it still allows a second attempt.
const (
	restEvery = 3 * wire.RenewEvery
	restAfter = 2 * time.Second
	// prompt is how soon every representative must answer, for that margin to be enough.
	prompt = 40 * time.Millisecond
)

// rest puts off the next round of beats, if nothing is happening and the one sent then has been granted by all.
func (c *Coordinator) rest(sent time.Duration) {
	now := c.node.Now()
	if !c.ready || c.requested != nil || c.last > c.point.Version || now-c.busyAt < restAfter || now-sent > prompt {
		return
	}
	for _, f := range c.followers {
		if f.granted.value < sent || f.heard < sent {
			return
		}
	}
	c.restUntil = sent + restEvery
	c.nextHeartbeat.Reset(c.restUntil - now)
	for _, f := range c.followers {
		f.hear(c.restUntil-wire.RenewEvery, f.incarnation) // one that is not asked is not silent
	}
}

// restLeft returns how long it will be until a renewal could give a session more, or 0 unless c is at rest.
func (c *Coordinator) restLeft() time.Duration {
	now := c.node.Now()
	if now >= c.restUntil || now-c.busyAt < restAfter {
		return 0
	}
	return c.restUntil + prompt - now
}
