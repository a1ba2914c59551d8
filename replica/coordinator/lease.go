package coordinator

import (
	"time"

	"votefs/replica/wake"
	"votefs/replica/wire"
)

// lapseGrace is how long a coordinator keeps asking for a lease that has run out. After that it
// steps down, or one that can be heard but cannot hear would hold off its successor for ever.
const lapseGrace = wire.LeaseTime / 2

// leaseLeft returns how much longer c may serve sessions.
func (c *Coordinator) leaseLeft() time.Duration {
	if !c.ready || c.ctx.Err() != nil {
		return 0
	}
	return max(0, c.leaseUntil-c.node.Now())
}

// keepLease renews the lease until that fails, and gives up on streams that have stalled.
func (c *Coordinator) keepLease() {
	began := c.node.Now()
	for again := true; again; again = wake.Sleep(c.ctx, wire.RenewEvery) {
		c.mu.Lock()
		now := c.node.Now()
		if now > max(c.leaseUntil, began+wire.LeaseTime)+lapseGrace {
			c.cancel(errLapsed)
		}
		for _, f := range c.followers {
			// Each beat has its own goroutine, so that a lost one does not delay the next.
			c.workers.Go(func() { c.beat(f, now) })
			if f.owing != 0 && now-f.owing > streamDeadline {
				f.reset()
			}
		}
		c.trim()
		c.mu.Unlock()
	}
}

func (c *Coordinator) beat(f *follower, sent time.Duration) {
	a := wire.Ask(c.ctx, c.node.Transport, f.node, wire.LeaseTime, &wire.Request{Beat: &wire.Beat{Epoch: c.epoch}})
	c.mu.Lock()
	defer c.mu.Unlock()
	if a.Reply.GetPromised() > c.epoch {
		c.cancel(errSuperseded)
	}
	if !a.Reply.GetOk() {
		return
	}
	f.identify(a.Reply.Disk)
	f.granted, f.whole = max(f.granted, sent), max(f.whole, a.Reply.Whole)
	f.totalBytes, f.freeBytes = a.Reply.TotalBytes, a.Reply.FreeBytes
	if granted := reach(c, func(f *follower, _ bool) time.Duration { return f.granted }); granted > 0 {
		c.leaseUntil = max(c.leaseUntil, granted+wire.Discount(wire.LeaseTime))
	}
	c.advance()
}
