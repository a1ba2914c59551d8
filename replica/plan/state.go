package plan

import (
	"votefs/replica/quorum"
	"votefs/store/record"
)

// state is all that the future depends on, apart from clocks. The zero state has everything up.
type state struct {
	down     set
	excluded set // from the majority block
	comatose set // or will be on its return
	proven   set // dead, and under the ghost protocols with a ghost
	unbound  set // started without a incarnation lease to be had, so it votes without one and cannot be proven dead
	obsolete set // copies that missed a write, kept only where a witness could outvote them
}

// Only whether a node's incarnation is the one in the rules matters, so two numbers are enough.
const (
	awakeIncarnation    = 1
	comatoseIncarnation = 2
)

func (s state) incarnation(i int) uint64 {
	if s.comatose.has(i) {
		return comatoseIncarnation
	}
	return awakeIncarnation
}

// siteView is what one partition can gather.
type siteView struct {
	state
	present, ghosts set
}

func (m *model) views(s state) []siteView {
	b := m.boot(s.down)
	var views []siteView
	for _, part := range m.partitions(s.down) {
		if present := part &^ s.down &^ (b.lapsed &^ s.unbound); present&m.voters != 0 {
			views = append(views, siteView{s, present, part & s.proven & b.hosted})
		}
	}
	m.work += len(views) * (1 + len(m.Nodes)/8)
	return views
}

func (v siteView) roll(rules *record.Rules) quorum.Set {
	return func(r *record.Member) quorum.Presence {
		switch i := index(r); {
		case v.present.has(i):
			return quorum.VoterID{Disk: r.Disk, Incarnation: v.incarnation(i)}.Presence(rules, r)
		case v.ghosts.has(i):
			return quorum.Dead
		}
		return quorum.Absent
	}
}

// can reports what v allows. A quorum is of no use without a current copy (witnesses 3.3).
func (m *model) can(v siteView) (read, write bool) {
	rules := m.rules(v.excluded)
	roll := v.roll(rules)
	read = v.present&m.copies&^v.obsolete != 0 && quorum.Reads(rules, roll)
	return read, read && quorum.Elects(rules, roll)
}

// occasion is what prompts a coordinator to act, beyond a change in the network.
type occasion struct {
	accessed, written bool
	leaving           set
}

// settle returns s after all that happens at once: proofs, repair, and changes of the rules.
func (m *model) settle(s state, o occasion) state {
	if m.AccessEvery == 0 {
		o.accessed, o.written = true, m.ReadShare < 1
	}
	if s.unbound != 0 {
		s.unbound &= s.down | m.boot(s.down).lapsed
	}
	if m.proofs && m.ProofTime == 0 {
		s.proven |= m.unproven(s)
	}
	// A write quorum meets every read quorum, so a partition that writes is the only one that acts.
	for _, v := range m.views(s) {
		read, write := m.can(v)
		if read {
			s.obsolete &^= v.present
		}
		if !write {
			continue
		}
		if o.written && m.witnesses != 0 {
			s.obsolete = m.copies &^ v.present
		}
		v.state = s
		if m.proofs || quorum.HasBlock(m.Rules) {
			s = m.adjust(v, o)
		}
	}
	return s
}

// unproven returns the dead voters for which a proof is on its way.
func (m *model) unproven(s state) set {
	return s.down & m.voters &^ s.excluded &^ s.proven &^ s.unbound & m.boot(s.down).provable
}

// adjust does what the coordinator of v would, until it has no change left that could commit.
func (m *model) adjust(v siteView, o occasion) state {
	health := func(r *record.Member) quorum.Health {
		i := index(r)
		up := v.present.has(i)
		return quorum.Health{Up: up, Complete: up, Leaving: o.leaving.has(i), Incarnation: v.incarnation(i)}
	}
	for {
		rules := m.rules(v.excluded)
		next := quorum.Adjust(rules, health, o.accessed)
		m.work += 2 * len(rules.Members)
		if next == nil || !quorum.Commits(rules, next, v.roll(rules), v.roll(next)) || !quorum.Reads(next, v.roll(next)) {
			return v.state
		}
		v.excluded = where(next.Members, func(r *record.Member) bool { return r.Excluded })
		v.comatose &^= where(next.Members, func(r *record.Member) bool { return quorum.Wakes(rules, r) })
		// Outside the block neither matters, and one choice for both keeps the states few.
		if m.proofs {
			v.comatose |= v.excluded
			v.proven &^= v.excluded
		}
	}
}

// crash returns s after some nodes go down together.
func (m *model) crash(s state, nodes set) state {
	s.down |= nodes
	if m.proofs {
		s.unbound &^= nodes & s.comatose // the rules name an earlier incarnation, which its restart ended
		s.comatose |= nodes & m.voters
	}
	return m.settle(s, occasion{})
}

// stop returns s after a clean stop, which shrinks the block first and is its own proof of death.
func (m *model) stop(s state, node set) state {
	s = m.settle(s, occasion{leaving: node})
	if m.proofs {
		s.proven |= node & m.voters &^ s.excluded
	}
	return m.crash(s, node)
}

func (m *model) restart(s state, node set) state {
	s.down &^= node
	s.proven &^= node
	if m.proofs {
		s.unbound |= node & m.voters
	}
	return m.settle(s, occasion{})
}
