package coordinator

// The coordinator's lease, which the papers do without (weighted voting 3.1 assumes a transactional file system).
// It counts from when a write quorum was asked, so it ends here before it does at any of them, and no successor
// can be elected while it lasts. A session's lease never outlasts it.

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
)

const (
	// lapseGrace is how long a coordinator keeps asking for a lease that has run out. After that it
	// steps down, or one that can be heard but cannot hear would hold off its successor for ever.
	lapseGrace = wire.LeaseTime / 2

	// Renewals are nearly all that an idle node does, so a container that nobody uses rests: it makes fewer. Leases
	// keep their length: only the margin for a late renewal shrinks, and it still allows a second attempt.
	restEvery = 3 * wire.RenewEvery
	restAfter = 2 * time.Second
	// promptly is how soon every representative must answer, for that margin to be enough.
	promptly = 40 * time.Millisecond
)

// lease is how long this node may serve, and when it next asks for more. Coordinator.mu guards it, though the
// timer is waited on without.
type lease struct {
	now       clock.Clock
	renewal   *time.Timer // fires for the next round of heartbeats
	until     time.Duration
	latency   time.Duration // how long the last renewal took
	busyAt    time.Duration // when a session was last in use
	restUntil time.Duration
}

// extend takes the latest time at which a write quorum was asked for the lease and gave it, or 0.
func (l *lease) extend(granted time.Duration) {
	if until := granted + clock.Discount(wire.LeaseTime); granted > 0 && until > l.until {
		l.until, l.latency = until, l.now()-granted
	}
}

func (l *lease) idle() bool { return l.now()-l.busyAt >= restAfter }

// rest puts off the round of heartbeats that follows the one sent then.
func (l *lease) rest(sent time.Duration) {
	l.restUntil = sent + restEvery
	l.renewal.Reset(l.restUntil - l.now())
}

// restLeft returns how long it will be until a renewal could give a session more, or 0 unless l is at rest.
func (l *lease) restLeft() time.Duration {
	now := l.now()
	if now >= l.restUntil || !l.idle() {
		return 0
	}
	return l.restUntil + promptly - now
}

// leaseLeftLocked returns how much longer c may serve sessions.
func (c *Coordinator) leaseLeftLocked() time.Duration {
	if !c.ready || c.ctx.Err() != nil {
		return 0
	}
	return max(0, c.lease.until-c.node.Now())
}

// keepLease renews the lease until that fails. Each round also does all else that depends on the passing of time.
func (c *Coordinator) keepLease() {
	began := c.node.Now()
	for wake.Timer(c.ctx, c.lease.renewal) {
		c.mu.Lock()
		c.lease.renewal.Reset(wire.RenewEvery)
		now := c.node.Now()
		if now > max(c.lease.until, began+wire.LeaseTime)+lapseGrace {
			c.cancel(errLapsed)
		}
		for _, f := range c.followers.byNode {
			heartbeat := &wire.Heartbeat{Epoch: c.epoch}
			if f.joined == 0 {
				heartbeat.Point, heartbeat.Table = c.log.point, c.log.table
			}
			call := wire.WithSeen(heartbeat, c.followers.seen)
			// Each has its own goroutine, so that a lost one does not delay the next.
			c.workers.Go(func() { c.heartbeat(f, call, now) })
			c.followers.checkProgress(f, now)
		}
		if slices.ContainsFunc(c.log.allRules(), c.followers.ghosts.needed) {
			for _, node := range c.node.Peers() {
				c.workers.Go(func() { c.askGhosts(node, now) })
			}
		}
		c.yieldIfStuckLocked(now)
		c.advanceLocked()
		c.reconfigureLocked()
		c.mu.Unlock()
	}
}

// heartbeat asks one representative for the lease.
func (c *Coordinator) heartbeat(f *follower, call wire.Call[*wire.HeartbeatReply], sent time.Duration) {
	reply := wire.Ask(c.ctx, c.node.Transport, f.node, wire.LeaseTime, call).Reply
	c.mu.Lock()
	defer c.mu.Unlock()
	if reply.GetPromised() > c.epoch {
		c.highest.Store(max(c.highest.Load(), reply.Promised))
		c.cancel(errSuperseded)
	}
	if !reply.GetGranted() || f.disk != reply.Disk && f.joined != 0 {
		return
	}
	c.followers.noteGrant(f, sent, reply)
	c.lease.extend(c.followers.granted())
	c.restIfIdleLocked(sent)
}

// askGhosts asks a node for the votes of the ghosts that run on it.
func (c *Coordinator) askGhosts(node string, sent time.Duration) {
	reply := wire.Ask(c.ctx, c.node.Transport, node, wire.LeaseTime, &wire.Probe{}).Reply
	c.mu.Lock()
	defer c.mu.Unlock()
	c.followers.ghosts.cast(wire.Proofs(node, reply.GetIncarnation(), reply.GetGhosts()), sent)
	c.lease.extend(c.followers.granted())
	c.advanceLocked()
}

// restIfIdleLocked rests if nothing is happening, and the heartbeats sent then have been granted promptly by all.
func (c *Coordinator) restIfIdleLocked(sent time.Duration) {
	if !c.ready || c.reconfig.requested != nil || len(c.log.uncommitted()) > 0 || !c.lease.idle() || c.node.Now()-sent > promptly {
		return
	}
	for _, f := range c.followers.byNode {
		if f.granted.value < sent || f.heard < sent {
			return
		}
	}
	c.lease.rest(sent)
	for _, f := range c.followers.byNode {
		f.hear(c.lease.restUntil-wire.RenewEvery, f.incarnation) // one that is not asked is not silent
	}
}
