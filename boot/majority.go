package boot

import (
	"slices"
	"time"
)

// renewsWith reports whether this node wants a life lease from a peer.
func (s *Service) renewsWith(name string) bool {
	return !s.self.stopped && slices.ContainsFunc(append(s.binding(), s.wanted()), func(t terms) bool {
		return slices.Contains(t.Grantors, name)
	})
}

// leaseUntil returns the time up to which most of the grantors' grants last. A node that is among its
// own grantors never refuses itself.
func (s *Service) leaseUntil(t terms) time.Duration {
	ends := make([]time.Duration, len(t.Grantors))
	for i, name := range t.Grantors {
		if l := s.links[name]; l != nil && t.accepts(name, l.store) {
			ends[i] = l.lease
		} else if name == s.config.Node {
			ends[i] = forever
		}
	}
	slices.Sort(ends)
	return ends[(len(ends)-1)/2]
}

func (s *Service) grant(l *link, incarnation uint64) bool {
	if r := s.table.records[l.node.Name]; incarnation <= max(r.Refused, r.Dead) {
		return false
	}
	l.granted = s.config.Clock() + leaseTime
	return true
}

// refuse promises, durably, that a node's last grant from here has run out and that the incarnation
// will get no other. It will not if it knows a later pledge than the asker's, since by acknowledging
// that one it may have released the node from this.
func (s *Service) refuse(name string, asked record, poll bool) bool {
	l := s.links[name]
	if l == nil || s.config.Clock() < l.granted || s.table.records[name].newer(asked) || !asked.Terms.accepts(s.config.Node, s.table.id) {
		return false
	}
	return poll || s.learn(records{name: {Refused: asked.Incarnation}}) == nil
}

// refusedByMost asks a node's grantors to refuse it. It polls them first: any refusal costs the node
// its incarnation, so a minority that is merely cut off from it should make none.
func (s *Service) refusedByMost(name string, r record) bool {
	return s.mostAgree(name, r, true) && s.mostAgree(name, r, false)
}

func (s *Service) mostAgree(name string, r record, poll bool) bool {
	others := slices.DeleteFunc(slices.Clone(r.Terms.Grantors), func(g string) bool { return g == name })
	answers := s.ask(s.ctx, others, probeTimeout, &request{Records: records{name: r}, Refuse: name, Poll: poll})
	agreed := 0
	for range others {
		if a := <-answers; a.reply != nil && a.reply.Refused {
			agreed++
		}
		if 2*agreed > len(r.Terms.Grantors) {
			return true
		}
	}
	return false
}
