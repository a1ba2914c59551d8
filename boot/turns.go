package boot

import (
	"slices"
	"time"
)

// Across a cut, both sides may need a fence, and a fence may be slow. So the sides take turns, which each works out
// by itself from when the silence began. A command is killed before its turn ends.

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

// votes guesses whether a node is a voter of some container that uses proofs.
func (s *Service) votes(name string) bool {
	if len(s.view.named) == 0 {
		return s.table.records[name].Needed
	}
	_, named := s.view.named[name]
	return named
}

// answers reports whether a neighbour's last call succeeded. One that was cut off with the node to be fenced is
// called later than it, so neither its silence nor gossip shows the cut in time.
func (s *Service) answers(name string) bool {
	l := s.links[name]
	return s.lives(name) && (l == nil || !l.failing)
}

// turn returns this side's place in the order, and how many places there are. The larger side is first, or on a tie
// that of the first voter. Any other side has a place that belongs to its own first voter.
func (s *Service) turn(cutAt time.Duration) (place, places int) {
	var voters []string
	lead := 0
	for _, name := range s.view.neighbours() {
		switch l := s.links[name]; {
		case s.table.records[name].dead():
		case s.votes(name) || l == nil:
			if s.votes(name) {
				voters = append(voters, name)
			}
			if lead--; s.answers(name) {
				lead += 2
			}
		case s.available(name) && s.answers(name):
			if l.upSince < cutAt-settledAfter {
				lead++
			}
		case l.upAt > cutAt-2*settledAfter:
			lead--
		}
	}
	first := slices.IndexFunc(voters, s.answers)
	if lead > 0 || lead == 0 && first == 0 || first < 0 {
		return 0, len(voters) + 1
	}
	return len(voters) - first, len(voters) + 1
}

// fenceWindow returns how long a fence of a silent peer may take if it starts now, or 0 if it may not.
func (s *Service) fenceWindow(l *link) time.Duration {
	name, timeout := l.node.Name, s.view.settings.fenceTimeout()
	if !s.fences(name) || !s.view.wants(name) && s.config.Clock() >= l.wantedUntil {
		return 0
	}
	neighbours, exited := s.view.neighbours(), s.view.exited[name]
	delay := suspectAfter + fenceStagger*time.Duration(count(neighbours[:max(0, slices.Index(neighbours, s.config.Node))], func(senior string) bool {
		return s.votes(senior) && s.lives(senior) || senior == name && exited
	}))
	if !l.met {
		// This node may itself have been fenced, and have booted behind the same cut. Unless most of the
		// cluster is on its side, it must not shoot back.
		if !most(s.view.all(), func(name string) bool { return s.view.up[name] }) {
			return 0
		}
		delay += strangerDelay
	}
	if s.silence(l) < delay {
		return 0
	}
	if exited {
		return timeout // a process that has gone fences nobody
	}
	cutAt := max(l.first.start, s.resumed)
	place, places := s.turn(cutAt)
	length, elapsed := timeout+turnSlack, s.config.Clock()-cutAt-suspectAfter
	left := length - elapsed%length - turnSlack/3
	if int(elapsed/length)%places != place || left < timeout/4 {
		return 0
	}
	return left
}
