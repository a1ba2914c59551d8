package boot

import "slices"

// begun returns the last incarnation that a node is known to have begun.
func (s *Service) begun(name string) uint64 {
	return max(s.table.records[name].Incarnation, s.view.named[name])
}

// missed reports whether some container could use a node's ghost.
func (s *Service) missed(name string) bool {
	_, named := s.view.named[name]
	return named || s.table.records[name].Needed
}

// watches reports whether this node would try to prove a peer dead, should it fall silent.
func (s *Service) watches(l *link) bool {
	name := l.node.Name
	r := s.table.records[name]
	if l.node.Segment != s.view.segment || r.Dead >= s.begun(name) {
		return false
	}
	return s.fences(name) || !r.dead() && (r.Terms.Proof == Majority || s.trusts(r.Terms))
}

func (s *Service) seekProofs() {
	for name, l := range s.links {
		if s.self.stopped || l.proving || s.config.Clock() < l.retry || s.silence(l) < suspectAfter || !s.watches(l) {
			continue
		}
		switch r, window := s.table.records[name], s.fenceWindow(l); {
		case window > 0:
			settings, node := s.view.settings, l.node
			witnesses := slices.DeleteFunc(s.view.all(), func(other string) bool {
				return other == name || other == s.config.Node || !s.available(other)
			})
			// The command kills what has begun by now, and perhaps not what is heard of while it runs.
			s.attempt(l, s.begun(name), Fence, func() bool { return s.fence(settings, node, witnesses, window) })
		case r.Terms.Proof == Majority && !r.dead():
			s.attempt(l, r.Incarnation, Majority, func() bool { return s.refusedByMost(name, r) })
		case s.trusts(r.Terms) && s.adrift(l, r.Terms.Anchor):
			_ = s.prove(name, r.Incarnation, Trusted) // the next tick tries again
		}
	}
}

// attempt runs try in the background, and records the proof if it succeeds.
func (s *Service) attempt(l *link, incarnation uint64, by Proof, try func() bool) {
	l.proving = true
	s.tasks.Go(func() {
		proven := try()
		s.mu.Lock()
		defer s.mu.Unlock()
		l.proving = false
		switch {
		case proven && s.prove(l.node.Name, incarnation, by) == nil:
			l.failures = 0
		case by == Fence:
			l.retry = s.config.Clock() + fenceRetry<<min(l.failures, fenceRetryDoublings)
			l.failures++
		default:
			l.retry = s.config.Clock() + tick
		}
		s.react()
	})
}
