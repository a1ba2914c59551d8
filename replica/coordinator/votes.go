package coordinator

// Where votes are counted, for commits and for the lease (weighted voting 3.3; ghosts 2). Package quorum says
// what is enough; this file gives it each member's mark. Elections are counted in campaign.go.
//
// A ghost's vote is fetched by askGhosts (lease.go), and enters in storedMark, for commits, and in granted, for the
// lease. It counts only under a proof of death older than the epoch, and for a lease's time after it was last asked for.

import (
	"math"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
)

// vote is how far a representative has voted: at all, and while it was known not to be proven dead.
type vote[T ~uint64 | ~int64] struct {
	value, alive T
	incarnation  uint64 // that of alive
}

func (v *vote[T]) cast(value T, incarnation uint64) {
	v.value = max(v.value, value)
	if incarnation > v.incarnation {
		v.alive, v.incarnation = value, incarnation
	} else if incarnation == v.incarnation && incarnation != 0 {
		v.alive = max(v.alive, value)
	}
}

func (v vote[T]) mark(rules *record.Rules, m *record.Member, disk uint64) quorum.Mark[T] {
	k := quorum.Mark[T]{Value: v.value, Presence: quorum.VoterID{Disk: disk, Incarnation: v.incarnation}.Presence(rules, m)}
	if quorum.UsesProofs(rules) && k.Presence != quorum.Absent {
		k.Value, k.Lapsed = v.alive, v.value
	}
	return k
}

// ghostVotes is the votes of the dead. Coordinator.mu guards it.
type ghostVotes struct {
	dead  quorum.Proofs            // as in electionResult, and never added to
	asked map[string]time.Duration // when each ghost was last asked for a vote that it gave
}

// needed reports whether some voter under rules, which may be nil, is dead by a proof of this epoch.
func (g ghostVotes) needed(rules *record.Rules) bool {
	return quorum.UsesProofs(rules) && slices.ContainsFunc(rules.Members, func(m *record.Member) bool {
		return quorum.Votes(m) && g.dead.Cover(m)
	})
}

// cast takes the deaths that a node has shown, when asked at sent, as the votes of their ghosts.
func (g ghostVotes) cast(shown quorum.Proofs, sent time.Duration) {
	for node, incarnation := range shown {
		if proven, ok := g.dead[node]; ok && incarnation >= proven {
			g.asked[node] = max(g.asked[node], sent)
		}
	}
}

// askedAt returns when m's ghost was last asked for a vote that it gave, or 0 if it has no ghost.
func (g ghostVotes) askedAt(m *record.Member) time.Duration {
	if !g.dead.Cover(m) {
		return 0
	}
	return g.asked[m.Node]
}

// storedMark returns how far m, and its ghost, have voted for the batches.
func (s *followerSet) storedMark(rules *record.Rules, m *record.Member) (k quorum.Mark[uint64]) {
	if f := s.byNode[m.Node]; f != nil {
		k = f.stored.mark(rules, m, f.disk)
	}
	if asked := s.ghosts.askedAt(m); asked != 0 && s.now()-asked < wire.LeaseTime {
		k.Ghost = math.MaxUint64 // it stores nothing, so it is never behind
	}
	return k
}

// storedBy returns who has voted for version. A representative counts only if it is complete through the one given.
func (s *followerSet) storedBy(rules *record.Rules, version, complete uint64) quorum.Set {
	return func(m *record.Member) quorum.Presence {
		k := s.storedMark(rules, m)
		if f := s.byNode[m.Node]; f == nil || s.completeAs(f, rules, m) < complete {
			k = quorum.Mark[uint64]{Ghost: k.Ghost}
		}
		return k.At(max(version, 1))
	}
}

// stored returns the highest version that has the votes to commit.
func (s *followerSet) stored() uint64 {
	rules, proposal, last := s.log.point.Rules, s.log.proposal, s.log.last
	if proposal == nil {
		return quorum.Reach(rules, func(m *record.Member) quorum.Mark[uint64] { return s.storedMark(rules, m) })
	}
	// The new read quorums must find everything that the old ones could.
	if quorum.Commits(rules, proposal.Rules, s.storedBy(rules, last, 0), s.storedBy(proposal.Rules, last, proposal.Version-1)) {
		return last
	}
	return 0
}

// granted returns the latest time at which a write quorum was asked for the lease and gave it, under
// the rules in force and under any that are proposed.
func (s *followerSet) granted() time.Duration {
	under := func(rules *record.Rules) time.Duration {
		return quorum.Reach(rules, func(m *record.Member) (k quorum.Mark[time.Duration]) {
			if f := s.byNode[m.Node]; f != nil {
				k = f.granted.mark(rules, m, f.disk)
			}
			k.Ghost = s.ghosts.askedAt(m)
			return k
		})
	}
	if s.log.proposal == nil {
		return under(s.log.point.Rules)
	}
	return min(under(s.log.point.Rules), under(s.log.proposal.Rules))
}

// settled reports whether a write quorum has on disk that the present rules committed, so that no
// successor needs the old members.
func (s *followerSet) settled() bool {
	rules := s.log.point.Rules
	return s.log.proposal == nil && quorum.Writes(rules, s.storedBy(rules, s.log.rulesAt, s.log.rulesAt))
}

// prepared reports whether next would commit at once, and everyone to whom it gives data has that data.
func (s *followerSet) prepared(next *record.Rules) bool {
	rules := s.log.point.Rules
	present := func(rules *record.Rules, complete bool) quorum.Set {
		return func(m *record.Member) quorum.Presence {
			k, f := s.storedMark(rules, m), s.byNode[m.Node]
			if k.Presence != quorum.Absent && f.joined != 0 && s.up(f) && (!complete || s.filled(rules, m)) {
				if f.incarnation == 0 && quorum.UsesProofs(rules) {
					return quorum.Comatose
				}
				return k.Presence
			} else if k.Ghost != 0 {
				return quorum.Dead
			}
			return quorum.Absent
		}
	}
	return quorum.Commits(rules, next, present(rules, false), present(next, true)) &&
		quorum.Reads(next, present(next, false)) &&
		!slices.ContainsFunc(next.Members, func(m *record.Member) bool {
			old := rules.Member(m.Node)
			return (old == nil || old.Disk != m.Disk || old.Witness && !m.Witness) && !s.filled(next, m)
		})
}

// canSpare reports whether another copy has all that f has stored, and the others make a write quorum.
func (s *followerSet) canSpare(f *follower) bool {
	other, rules := s.fullCopyBesides(f.node), s.log.point.Rules
	stored := s.storedBy(rules, s.log.point.Version, 0)
	return other != nil && other.dataThrough >= f.stored.value && quorum.Writes(rules, func(m *record.Member) quorum.Presence {
		if presence := stored(m); presence == quorum.Dead || m.Node != f.node && s.up(s.byNode[m.Node]) {
			return presence
		}
		return quorum.Absent
	})
}

// space returns the most of something that every copy in some write quorum has. Witnesses, and
// copies that have not been heard from, set no limit.
func (s *followerSet) space(of func(*follower) uint64) uint64 {
	var most uint64
	reach := quorum.Reach(s.log.point.Rules, func(m *record.Member) quorum.Mark[uint64] {
		k := quorum.Mark[uint64]{Value: math.MaxUint64, Presence: quorum.Awake}
		if f := s.byNode[m.Node]; f != nil && f.disk != 0 && !m.Witness {
			k.Value, most = of(f), max(most, of(f))
		}
		return k
	})
	return min(reach, most)
}

func (s *followerSet) freeBytes() uint64 {
	return s.space(func(f *follower) uint64 { return f.freeBytes })
}
