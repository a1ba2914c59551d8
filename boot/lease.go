package boot

import (
	"math"
	"slices"
	"time"
)

const (
	forever = time.Duration(math.MaxInt64)
	// pledgeGrace is how long a new incarnation keeps from voting while it has yet to pledge, so that it
	// is not counted on before its death could be proven. After that it votes unpledged, which is safe,
	// and lets the last copy to die resume with no grantor left.
	pledgeGrace = time.Second
	// neededLinger keeps a node pledged while its containers are being opened or closed.
	neededLinger = 5 * time.Second
	// releasePatience is how long a lapsed node waits to be let off terms that no longer apply.
	releasePatience = 10 * time.Second
)

// self is the state of this node's incarnation.
type self struct {
	graceUntil  time.Duration
	spent       uint64   // Life never again returns an incarnation up to this
	why         string   // it was spent
	former      []pledge // which still bind
	neededUntil time.Duration
	stopped     bool
	lapsed      bool
	diskFailing bool
}

// pledge is terms that this incarnation has replaced. It obeys them until those who could prove it
// dead by them have the replacement on disk.
type pledge struct {
	terms
	replaced uint64 // the table's stamp
}

func (s *Service) own() record { return s.table.records[s.config.Node] }

func (s *Service) needed() bool { return s.config.Clock() < s.self.neededUntil }

// wanted returns the terms that this node should be pledged to. Grantors are chosen among the running nodes, so that
// one which has stopped costs nothing.
func (s *Service) wanted() terms {
	if !s.needed() {
		return terms{}
	}
	neighbours, own := s.view.neighbours(), s.own().Terms
	stranded := own.Proof == Majority && (s.self.lapsed || !most(own.Grantors, s.available))
	if stranded && s.view.settings.terms(neighbours).Proof == Majority && !s.votersUp() {
		return own // to leave them would cost this incarnation, and nobody could wake the next
	}
	t := s.view.settings.terms(slices.DeleteFunc(neighbours, func(name string) bool { return !s.available(name) }))
	for _, name := range t.Grantors {
		if t.Stores = append(t.Stores, 0); s.links[name] != nil {
			t.Stores[len(t.Stores)-1] = s.links[name].store
		}
	}
	return t
}

// votersUp guesses whether every block that this node is in is present in full, and so could wake it.
func (s *Service) votersUp() bool {
	for name := range s.view.named {
		if !s.available(name) {
			return false
		}
	}
	return len(s.view.named) > 0
}

// patience returns how long a lapsed node waits for its grantors. Gossip, which is all that it has on other
// segments, is slow to notice a death.
func (s *Service) patience() time.Duration {
	for name := range s.view.named {
		if s.view.node(name).Segment != s.view.segment {
			return releasePatience
		}
	}
	if s.votersUp() {
		return leaseTime
	}
	return releasePatience
}

// binding returns all the terms by which this incarnation might be proven dead.
func (s *Service) binding() []terms {
	all := []terms{s.own().Terms}
	for _, p := range s.self.former {
		all = append(all, p.terms)
	}
	return all
}

// obeyedUntil returns the time up to which nobody can prove this node dead by t.
func (s *Service) obeyedUntil(t terms) time.Duration {
	switch t.Proof {
	case Majority:
		return s.leaseUntil(t)
	case Trusted:
		return s.anchoredUntil(t.Anchor)
	}
	return forever
}

func (s *Service) boundUntil() time.Duration {
	until := forever
	for _, t := range s.binding() {
		until = min(until, s.obeyedUntil(t))
	}
	return until
}

func (s *Service) lifeUntil() time.Duration {
	own := s.own()
	if s.self.stopped || own.Incarnation <= s.self.spent || own.Version == 1 && s.config.Clock() < s.self.graceUntil {
		return 0
	}
	return s.boundUntil()
}

// spend ends incarnations up to the given one, at once: the disk may be slow to begin the next.
func (s *Service) spend(incarnation uint64, why string) {
	if incarnation >= s.own().Incarnation && incarnation > s.self.spent {
		s.self.spent, s.self.why = incarnation, why
		s.show()
	}
}

func (s *Service) hearOfSelf(r record) {
	if own := s.own(); r.newer(own) || !own.newer(r) && !r.Terms.equal(own.Terms) {
		s.spend(r.Incarnation, "peers know of a run that this data directory does not")
	}
	s.spend(r.Dead, "it was taken for dead ("+string(r.By)+")")
	s.spend(r.Refused, "a grantor refused its life lease")
}

func (s *Service) begin(incarnation uint64) error {
	if err := s.store(records{s.config.Node: {Incarnation: incarnation, Version: 1, Needed: s.needed()}}); err != nil {
		return err
	}
	s.self.former, s.self.graceUntil, s.self.lapsed = nil, 0, false
	if s.wanted().Proof != "" {
		s.self.graceUntil = s.config.Clock() + pledgeGrace
	}
	return nil
}

func (s *Service) tendSelf() {
	if s.self.stopped {
		return
	}
	s.checkAnchored()
	s.self.former = slices.DeleteFunc(s.self.former, s.released)
	s.checkLapse()
	if s.own().Incarnation <= s.self.spent {
		if s.begin(s.self.spent+1) != nil {
			return
		}
		s.log.Warn("this node begins a new incarnation", "incarnation", s.own().Incarnation, "because", s.self.why)
	}
	s.pledge()
}

func (s *Service) checkLapse() {
	now, until := s.config.Clock(), s.boundUntil()
	lapsed := now >= until
	if s.own().Incarnation <= s.self.spent {
		return
	}
	switch {
	case lapsed && !s.self.lapsed:
		s.log.Warn("the life lease has lapsed: under ghost and topological protocols this node votes only with all other voters present, until most of its grantors answer")
	case !lapsed && s.self.lapsed:
		s.log.Info("the life lease is renewed")
	}
	s.self.lapsed = lapsed
	// Grantors that are gone for good can release nobody, but their terms bind only this incarnation.
	if lapsed && (now-until > s.patience() || !s.needed()) && s.obeyedUntil(s.wanted()) > now {
		s.spend(s.own().Incarnation, "its former grantors do not answer")
	}
}

// pledge adopts the wanted terms as soon as this node meets them, so that a change causes no lapse.
func (s *Service) pledge() {
	old := s.own()
	next := old
	next.Needed = s.needed()
	if wanted := s.wanted(); s.obeyedUntil(wanted) > s.config.Clock() {
		next.Terms = wanted
	}
	if next.Needed == old.Needed && next.Terms.equal(old.Terms) {
		return
	}
	next.Version++
	if s.store(records{s.config.Node: next}) != nil || next.Terms.equal(old.Terms) {
		return
	}
	s.self.former = slices.DeleteFunc(s.self.former, func(p pledge) bool { return p.equal(next.Terms) })
	s.self.former = append(s.self.former, pledge{old.Terms, s.table.stamp})
}

func (s *Service) released(p pledge) bool {
	knows := func(name string) bool {
		l := s.links[name]
		return name == s.config.Node || l != nil && l.acked >= p.replaced && (p.Proof != Majority || p.accepts(name, l.store))
	}
	switch p.Proof {
	case Majority:
		return most(p.Grantors, knows)
	case Trusted:
		return count(s.view.neighbours(), knows) == len(s.view.neighbours())
	}
	return true
}
