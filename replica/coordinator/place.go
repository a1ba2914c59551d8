package coordinator

// Handing over to a better placed copy, which the papers leave open. Safety does not depend on it: the coordinator
// only resigns, and names who should campaign first.

import (
	"context"
	"math"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	placeEvery = 2 * time.Second
	// The coordinator makes way for a copy that reaches a write quorum in half the time and
	// at least worthMoving sooner, in this many comparisons running.
	placeRounds = 3
	worthMoving = 5 * time.Millisecond
	// The least of a few round trips leaves out most of the noise of a busy machine.
	pings = 3
)

// Latency measures how long node takes to hear from a write quorum. It is very long if there is none.
func Latency(ctx context.Context, node wire.LocalNode, rules *record.Rules) time.Duration {
	nodes, least := votingNodes(rules), time.Duration(math.MaxInt64)
	for range pings {
		began, heard := node.Now(), map[string]quorum.Presence{}
		answers := wire.AskAll(ctx, node.Transport, nodes, wire.LeaseTime, &wire.Probe{})
		for range nodes {
			if a := <-answers; a.Err == nil {
				heard[a.Node] = quorum.Awake
			}
			if quorum.Writes(rules, func(m *record.Member) quorum.Presence { return heard[m.Node] }) {
				least = min(least, node.Now()-began)
				break
			}
		}
		if least < worthMoving {
			break
		}
	}
	return least
}

// seekBetterPlace hands over to a copy from which commits would be much quicker.
func (c *Coordinator) seekBetterPlace() {
	var transferee string
	for rounds := 0; rounds < placeRounds; {
		if !wake.Sleep(c.ctx, placeEvery) {
			return
		}
		transferee = c.betterPlaced()
		rounds++
		if transferee == "" {
			rounds = 0
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transferee = transferee
	c.cancel(errMoved)
}

// yieldIfStuckLocked hands over if this node's own store has hung, failed or filled up, and another has not.
func (c *Coordinator) yieldIfStuckLocked(now time.Duration) {
	if own := c.followers.byNode[c.node.Name]; c.ready && own != nil && own.laggingSince != 0 && now-own.laggingSince > wire.StallTime {
		if other := c.followers.fullCopyBesides(c.node.Name); other != nil {
			c.transferee = other.node
			c.cancel(errMoved)
		}
	}
}

// StepDown hands over to another copy if there is one to take over, and reports whether it has. Before it does, it calls
// yielding.
func (c *Coordinator) StepDown(yielding func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	other := c.followers.fullCopyBesides(c.node.Name)
	if !c.ready || !c.followers.up(other) {
		return false
	}
	yielding()
	c.transferee = other.node
	c.cancel(errMoved)
	return true
}

// betterPlaced returns the complete copy that is enough quicker than this one to reach a write quorum, or "".
func (c *Coordinator) betterPlaced() (better string) {
	c.mu.Lock()
	rules, staying := c.log.point.Rules, c.reconfig.requested != nil || c.reconfig.next != nil || c.lease.latency < worthMoving
	var rivals []string
	for _, m := range rules.Members {
		if quorum.MayCoordinate(m) && m.Node != c.node.Name && c.followers.health(m).Complete {
			rivals = append(rivals, m.Node)
		}
	}
	c.mu.Unlock()
	if len(rivals) == 0 || staying {
		return ""
	}
	own := Latency(c.ctx, c.node, rules)
	if own < worthMoving || own > wire.LeaseTime {
		return ""
	}
	best := min(own/2, own-worthMoving)
	answers := wire.AskAll(c.ctx, c.node.Transport, rivals, placeEvery, &wire.Place{Rules: rules})
	for range rivals {
		if a := <-answers; a.Err == nil && time.Duration(a.Reply.LatencyNs) < best {
			better, best = a.Node, time.Duration(a.Reply.LatencyNs)
		}
	}
	return better
}
