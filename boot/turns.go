// Across a cut, both sides may need a fence, and a fence may be slow. So the sides take turns, which each works out
// by itself from when the silence began. A command is killed before its turn ends. Safety does not rest on this: turns
// only keep the sides from switching each other off.

package boot

import (
	"slices"
	"time"
)

const (
	// turnSlack covers the sides' disagreement on when the silence began, and the checks before a fence.
	turnSlack = 3 * time.Second
	// fenceStagger is the head start that a voter has on the next of its own side.
	fenceStagger = 1500 * time.Millisecond
	// strangerDelay gives a node that started with this one the time to boot.
	strangerDelay = 10 * time.Second
	// A neighbour without a vote counts for this side if it was up this long before the silence began, and for the
	// other if it was up at any time in twice as long. So two sides never both take themselves for the larger.
	settledAfter = 5 * time.Second
)

// turn returns this side's place in the order, and how many places there are. The larger side is first, or on a tie
// that of the first voter. Any other side has a place that belongs to its own first voter.
func (f *fencer) turn(cutAt time.Duration) (place, places int) {
	c := f.cluster
	var voters []string
	lead := 0 // of this side over the other
	for _, name := range c.neighbours() {
		switch p := c.peers[name]; {
		case c.record(name).dead():
		case c.votes(name) || p == nil:
			if c.votes(name) {
				voters = append(voters, name)
			}
			if c.answers(name) {
				lead++
			} else {
				lead--
			}
		case c.available(name) && c.answers(name):
			if p.upSince < cutAt-settledAfter {
				lead++
			}
		case p.upAt > cutAt-2*settledAfter:
			lead--
		}
	}
	first := slices.IndexFunc(voters, c.answers)
	if lead > 0 || lead == 0 && first == 0 || first < 0 {
		return 0, len(voters) + 1
	}
	return len(voters) - first, len(voters) + 1
}

// window returns how long a fence of a silent peer may take if it starts now, or 0 if it may not.
func (f *fencer) window(p *peer) time.Duration {
	c, name := f.cluster, p.Name
	if !c.fences(name) || !f.needs(name) {
		return 0
	}
	timeout, exited := c.settings.fenceTimeout(), c.exited[name]
	delay := suspectAfter + fenceStagger*time.Duration(count(before(c.neighbours(), f.self), func(senior string) bool {
		return c.votes(senior) && c.running(senior) || senior == name && exited
	}))
	if !p.met {
		// This node may itself have been fenced, and have booted behind the same cut. Unless most of the
		// cluster is on its side, it must not fence in return.
		if !most(c.all(), c.seemsUp) {
			return 0
		}
		delay += strangerDelay
	}
	if c.silence(p) < delay {
		return 0
	}
	if exited {
		return timeout // a process that has gone fences nobody
	}
	left := timeout + turnSlack - f.sinceFirstTurn(p)%(timeout+turnSlack) - turnSlack/3
	if !f.inTurn(p) || left < timeout/4 {
		return 0
	}
	return left
}

func (f *fencer) cutAt(p *peer) time.Duration { return max(p.firstFailure.start, f.cluster.resumed) }

func (f *fencer) sinceFirstTurn(p *peer) time.Duration { return f.now() - f.cutAt(p) - suspectAfter }

// inTurn reports whether it is this side's turn against a silent peer's.
func (f *fencer) inTurn(p *peer) bool {
	place, places := f.turn(f.cutAt(p))
	return f.cluster.exited[p.Name] || int(f.sinceFirstTurn(p)/(f.cluster.settings.fenceTimeout()+turnSlack))%places == place
}
