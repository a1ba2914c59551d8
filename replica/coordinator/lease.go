package coordinator

import (
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
	"votefs/store/record"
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
	for wake.Timer(c.ctx, c.nextHeartbeat) {
		c.mu.Lock()
		c.nextHeartbeat.Reset(wire.RenewEvery)
		now := c.node.Now()
		if now > max(c.leaseUntil, began+wire.LeaseTime)+lapseGrace {
			c.cancel(errLapsed)
		}
		for _, f := range c.followers {
			// Each heartbeat has its own goroutine, so that a lost one does not delay the next.
			heartbeat := &wire.Heartbeat{Epoch: c.epoch}
			if f.joined == 0 {
				heartbeat.Point, heartbeat.Table = c.point, c.table
			}
			req := wire.WithSeen(heartbeat, c.seen)
			c.workers.Go(func() { c.heartbeat(f, req, now) })
			if f.lagging == 0 && f.stored.value < c.point.Version {
				f.lagging = now
			}
			if f.owing != 0 && now-f.owing > f.timeout {
				if f.joined != 0 && c.up(f) {
					f.timeout = min(2*f.timeout, maxStreamDeadline)
				}
				f.reset()
			}
		}
		if c.needsGhosts() {
			for _, node := range c.node.Peers() {
				c.workers.Go(func() { c.askGhosts(node, now) })
			}
		}
		c.yieldIfStuck(now)
		c.advance()
		c.reconfigure()
		c.mu.Unlock()
	}
}

func (c *Coordinator) heartbeat(f *follower, req wire.Call[*wire.HeartbeatReply], sent time.Duration) {
	a := wire.Ask(c.ctx, c.node.Transport, f.node, wire.LeaseTime, req)
	c.mu.Lock()
	defer c.mu.Unlock()
	if a.Reply.GetPromised() > c.epoch {
		c.highest.Store(max(c.highest.Load(), a.Reply.Promised))
		c.cancel(errSuperseded)
	}
	if !a.Reply.GetGranted() || f.disk != a.Reply.Disk && f.joined != 0 {
		return
	}
	f.identify(a.Reply.Disk)
	f.granted.cast(sent, a.Reply.Incarnation)
	f.totalBytes, f.freeBytes = a.Reply.TotalBytes, a.Reply.FreeBytes
	if !a.Reply.Stalled {
		f.hear(c.node.Now(), a.Reply.Incarnation)
	}
	c.extendLease()
	c.rest(sent)
}

func (c *Coordinator) extendLease() {
	granted := c.granted()
	if until := granted + clock.Discount(wire.LeaseTime); granted > 0 && until > c.leaseUntil {
		c.leaseUntil, c.latency = until, c.node.Now()-granted
	}
}

// needsGhosts reports whether some voter is dead by a proof of this epoch.
func (c *Coordinator) needsGhosts() bool {
	return slices.ContainsFunc([]*record.Rules{c.point.Rules, c.proposal.GetRules()}, func(rules *record.Rules) bool {
		return quorum.UsesProofs(rules) && slices.ContainsFunc(rules.Members, func(m *record.Member) bool {
			return quorum.Votes(m) && c.dead.Cover(m)
		})
	})
}

// askGhosts asks a node for the votes of the ghosts that run on it.
func (c *Coordinator) askGhosts(node string, sent time.Duration) {
	a := wire.Ask(c.ctx, c.node.Transport, node, wire.LeaseTime, &wire.Probe{})
	c.mu.Lock()
	defer c.mu.Unlock()
	for dead, incarnation := range wire.Proofs(node, a.Reply.GetIncarnation(), a.Reply.GetGhosts()) {
		if proven, ok := c.dead[dead]; ok && incarnation >= proven {
			c.ghosts[dead] = max(c.ghosts[dead], sent)
		}
	}
	c.extendLease()
	c.advance()
}
