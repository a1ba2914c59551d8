package coordinator

import (
	"context"
	"errors"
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

var errMoved = errors.New("another copy is better placed")

// Latency measures how long node takes to hear from a write quorum. It is very long if there is none.
func Latency(ctx context.Context, node wire.LocalNode, rules *record.Rules) time.Duration {
	const never = time.Duration(math.MaxInt64)
	var nodes []string
	for _, m := range rules.GetMembers() {
		if quorum.Votes(m) {
			nodes = append(nodes, m.Node)
		}
	}
	least := never
	for range pings {
		began, heard := node.Now(), map[string]bool{}
		answers := wire.AskAll(ctx, node.Transport, nodes, wire.LeaseTime, &wire.Probe{})
		for range nodes {
			a := <-answers
			if heard[a.Node] = a.Err == nil; quorum.Writes(rules, func(m *record.Member) quorum.Presence {
				if heard[m.Node] {
					return quorum.Awake
				}
				return quorum.Absent
			}) {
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
		better := c.betterPlaced()
		if better == "" {
			rounds = 0
		} else {
			rounds++
		}
		transferee = better
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transferee = transferee
	c.cancel(errMoved)
}

// yieldIfStuck hands over if this node's own store has hung, failed or filled up, and another has not.
func (c *Coordinator) yieldIfStuck(now time.Duration) {
	if own := c.followers[c.node.Name]; own != nil && own.lagging != 0 && now-own.lagging > wire.StallTime {
		if transferee := c.fullCopyBesides(c.node.Name); transferee != "" {
			c.transferee = transferee
			c.cancel(errMoved)
		}
	}
}

// canSpare reports whether another copy has all that f has stored, and the others make a write quorum.
func (c *Coordinator) canSpare(f *follower) bool {
	other, rules := c.followers[c.fullCopyBesides(f.node)], c.point.Rules
	stored := c.storedBy(rules, c.point.Version, 0)
	return other != nil && other.dataThrough >= f.stored.value && quorum.Writes(rules, func(m *record.Member) quorum.Presence {
		if presence := stored(m); presence == quorum.Dead || presence != quorum.Absent && m.Node != f.node && c.up(c.followers[m.Node]) {
			return presence
		}
		return quorum.Absent
	})
}

// fullCopyBesides returns some other voting copy that has everything and keeps up, or "".
func (c *Coordinator) fullCopyBesides(node string) string {
	for _, m := range c.point.Rules.Members {
		if c.ready && m.Node != node && quorum.MayCoordinate(m) && c.filled(nil, m) {
			if f := c.followers[m.Node]; f.dataThrough != 0 && (f.lagging == 0 || c.node.Now()-f.lagging < wire.LeaseTime) {
				return m.Node
			}
		}
	}
	return ""
}

func (c *Coordinator) betterPlaced() (better string) {
	c.mu.Lock()
	rules, staying := c.point.Rules, c.requested != nil || c.next != nil || c.latency < worthMoving
	var rivals []string
	for _, m := range rules.Members {
		if quorum.MayCoordinate(m) && m.Node != c.node.Name && c.health(m).Complete {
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
