// The proof by a trusted segment: the assumption of Voting with Ghosts, section 2, that a segment never splits, narrowed
// to the nodes that reach an anchor.
//
// Invariant: a node's incarnation ends once it has not reached the anchor for a lease, and a peer is taken for dead only
// after it has been silent for a lease during which this node did reach the anchor.

package boot

import (
	"context"
	"time"

	"votefs/store/base/clock"
)

// reconnectTime is how long connections may take to recover from an outage that the anchor shared.
const reconnectTime = 4 * time.Second

// anchorSet has the anchors that this node pings, by host. Service.mu guards it.
type anchorSet map[string]*anchor

// anchor is what this node has seen of one anchor.
type anchor struct {
	env
	host    string
	stop    context.CancelFunc // ends the pings
	steady  time.Duration      // from this time on, a peer's silence is not our own doing
	reached time.Duration      // when the last answered ping was sent; 0 for never
	misses  int
}

// notePing takes the outcome of a ping that was sent at start.
func (a *anchor) notePing(start time.Duration, err error) {
	const missesToLog = 3
	if err == nil {
		if a.misses >= missesToLog {
			a.log.Info("the anchor answers again", "anchor", a.host)
		}
		a.reached, a.misses = start, 0
		return
	}
	a.steady = a.now() + reconnectTime
	a.misses++
	if a.misses == missesToLog {
		a.log.Warn("the anchor does not answer, so this node takes over from nobody", "anchor", a.host, "error", err)
	}
}

// until returns the time up to which this node may vote on the strength of an anchor's answers.
func (s anchorSet) until(host string) time.Duration {
	if a := s[host]; a != nil && a.reached != 0 {
		return a.reached + clock.Discount(leaseTime)
	}
	return 0
}

// provesDead reports whether a peer has been silent for a whole lease, since this process resumed, while the anchor
// answered. By the segment's assumption it has not reached the anchor either, and so its incarnation is over. Only a
// peer that knows of this node is sure to wait for it before dropping that method.
func (s anchorSet) provesDead(host string, p *peer, resumed time.Duration) bool {
	a := s[host]
	if a == nil || !p.met || !p.failing {
		return false
	}
	lapsed := max(p.firstFailure.end, a.steady, resumed) + leaseTime
	return p.lastFailure.start >= lapsed && a.reached >= lapsed
}
