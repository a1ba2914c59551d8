package coordinator

import (
	"math"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/record"
)

// A representative that has not answered for this long is taken to be down. Only liveness rests on it.
const silence = 3 * wire.RenewEvery

// vote is how far a representative has voted: at all, and while it was known not to be proven dead.
type vote[T ~uint64 | ~int64] struct {
	value, living T
	incarnation   uint64 // that of living
}

func (v *vote[T]) cast(value T, incarnation uint64) {
	v.value = max(v.value, value)
	if incarnation > v.incarnation {
		v.living, v.incarnation = value, incarnation
	} else if incarnation == v.incarnation && incarnation != 0 {
		v.living = max(v.living, value)
	}
}

func (v vote[T]) mark(rules *record.Rules, m *record.Member, disk uint64) quorum.Mark[T] {
	k := quorum.Mark[T]{Value: v.value, Presence: quorum.VoterID{Disk: disk, Incarnation: v.incarnation}.Presence(rules, m)}
	if quorum.UsesProofs(rules) && k.Presence != quorum.Absent {
		k.Value, k.Lapsed = v.living, v.value
	}
	return k
}

// ghostAskedAt returns when m's ghost was last asked for a vote that it gave, or 0 if it has no ghost.
func (c *Coordinator) ghostAskedAt(m *record.Member) time.Duration {
	if !c.dead.Cover(m) {
		return 0
	}
	return c.ghosts[m.Node]
}

func (c *Coordinator) storedMark(rules *record.Rules, m *record.Member) (k quorum.Mark[uint64]) {
	if f := c.followers[m.Node]; f != nil {
		k = f.stored.mark(rules, m, f.disk)
	}
	if asked := c.ghostAskedAt(m); asked != 0 && c.node.Now()-asked < wire.LeaseTime {
		k.Ghost = math.MaxUint64 // it stores nothing, so it is never behind
	}
	return k
}

// storedBy returns who has voted for version. A representative counts only if it is complete through whole.
func (c *Coordinator) storedBy(rules *record.Rules, version, whole uint64) quorum.Set {
	return func(m *record.Member) quorum.Presence {
		k := c.storedMark(rules, m)
		if f := c.followers[m.Node]; f == nil || c.completeAs(f, rules, m) < whole {
			k = quorum.Mark[uint64]{Ghost: k.Ghost}
		}
		return k.At(max(version, 1))
	}
}

// stored returns the highest version that has the votes to commit.
func (c *Coordinator) stored() uint64 {
	rules := c.point.Rules
	if c.proposal == nil {
		return quorum.Reach(rules, func(m *record.Member) quorum.Mark[uint64] { return c.storedMark(rules, m) })
	}
	// The new read quorums must find everything that the old ones could.
	next := c.proposal.Rules
	if quorum.Commits(rules, next, c.storedBy(rules, c.last, 0), c.storedBy(next, c.last, c.proposal.Version-1)) {
		return c.last
	}
	return 0
}

// granted returns the latest time at which a write quorum was asked for the lease and gave it, under
// the rules in force and under any that are proposed.
func (c *Coordinator) granted() time.Duration {
	under := func(rules *record.Rules) time.Duration {
		return quorum.Reach(rules, func(m *record.Member) (k quorum.Mark[time.Duration]) {
			if f := c.followers[m.Node]; f != nil {
				k = f.granted.mark(rules, m, f.disk)
			}
			k.Ghost = c.ghostAskedAt(m)
			return k
		})
	}
	if c.proposal == nil {
		return under(c.point.Rules)
	}
	return min(under(c.point.Rules), under(c.proposal.Rules))
}

// space returns the most of something that every copy in some write quorum has. Witnesses, and
// copies that have not been heard from, set no limit.
func (c *Coordinator) space(of func(*follower) uint64) uint64 {
	var most uint64
	reach := quorum.Reach(c.point.Rules, func(m *record.Member) quorum.Mark[uint64] {
		k := quorum.Mark[uint64]{Value: math.MaxUint64, Presence: quorum.Awake}
		if f := c.followers[m.Node]; f != nil && f.disk != 0 && !m.Witness {
			k.Value, most = of(f), max(most, of(f))
		}
		return k
	})
	return min(reach, most)
}

func (c *Coordinator) freeBytes() uint64 {
	return c.space(func(f *follower) uint64 { return f.freeBytes })
}

func (c *Coordinator) up(f *follower) bool { return c.node.Now()-f.heard < silence }

// witnessable returns the last batch that witnesses may be sent: one that every copy still in the
// stream has stored, and enough copies for a write. Otherwise a single crash would often leave a
// witness ahead of the surviving copy.
func (c *Coordinator) witnessable() uint64 {
	last, copies := c.last, []uint64{}
	for _, m := range c.point.Rules.Members {
		if f := c.followers[m.Node]; quorum.MayCoordinate(m) && f != nil {
			copies = append(copies, f.stored.value)
			if c.up(f) && !f.failing && (f.owing == 0 || c.node.Now()-f.owing < wire.LeaseTime) {
				last = min(last, f.stored.value)
			}
		}
	}
	slices.Sort(copies)
	return min(last, copies[max(0, len(copies)-quorum.MinCopies(c.point.Rules))])
}
