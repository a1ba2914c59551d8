// Package quorum is the arithmetic of voting, under every protocol. It is pure, and the only place
// that decides whether rules are safe, whether a set of representatives is a quorum, and how rules
// follow failures.
//
// The invariant is weighted voting 3.2's: a read quorum has a member that took part in every write. Where the votes
// of the dead are used (ghosts 2; dynamic voting 3), it is kept by not counting the comatose in reads.
package quorum

import (
	"slices"

	"votefs/store/record"
)

// Presence is a representative's part in one vote.
type Presence int

const (
	// Absent has not voted.
	Absent Presence = iota
	// Dead has not voted, is proven unable to, and has a ghost. The proof must be older than the
	// request for the other votes: it shows that a node cannot vote any more, not that it has not.
	Dead
	// Comatose has voted, but may have missed writes for which its vote was used.
	Comatose
	// Awake has voted.
	Awake
)

// Set gives the presence of each representative.
type Set func(*record.Member) Presence

// VoterID is who a vote came from.
type VoterID struct {
	Disk        uint64
	Incarnation uint64 // 0 if the node may have been proven dead
}

// Presence returns what a vote from v counts as. A node with another disk than the rules name
// has lost what it voted for, and is absent. One that may have been proven dead is no worse than one that
// has been, and has started again: so a block that is present in full needs nobody's incarnation lease.
func (v VoterID) Presence(rules *record.Rules, m *record.Member) Presence {
	switch {
	case v.Disk != m.Disk:
		return Absent
	case UsesProofs(rules) && (v.Incarnation == 0 || v.Incarnation != m.Incarnation):
		return Comatose
	}
	return Awake
}

// Proofs give, for some nodes, the incarnation up to which they are dead.
type Proofs map[string]uint64

// Cover reports whether the incarnation that the rules take to be awake is dead.
func (p Proofs) Cover(m *record.Member) bool {
	incarnation, ok := p[m.Node]
	return ok && incarnation >= m.Incarnation
}

// Tally returns the Set of the nodes that have voted and those that are dead.
func Tally(rules *record.Rules, voters map[string]VoterID, dead Proofs) Set {
	return func(m *record.Member) Presence {
		if v, ok := voters[m.Node]; ok && v.Presence(rules, m) != Absent {
			return v.Presence(rules, m)
		} else if dead.Cover(m) {
			return Dead
		}
		return Absent
	}
}

// Votes reports whether m's votes count: it has some, and is in the majority block.
func Votes(m *record.Member) bool { return m.GetVotes() > 0 && !m.GetExcluded() }

// MayCoordinate reports whether m, which may be nil, is a voting copy.
func MayCoordinate(m *record.Member) bool { return Votes(m) && !m.Witness }

func sum(rules *record.Rules, counts func(*record.Member) bool) (votes uint64) {
	for _, m := range rules.GetMembers() {
		if Votes(m) && counts(m) {
			votes += uint64(m.Votes)
		}
	}
	return votes
}

// Total returns the votes in the majority block, which under static protocols is all of them.
func Total(rules *record.Rules) uint64 { return sum(rules, func(*record.Member) bool { return true }) }

// Sizes returns the votes that always make a read quorum and a write quorum. Where rank breaks ties,
// exactly half can be enough as well.
func Sizes(rules *record.Rules) (r, w uint64) {
	total := Total(rules)
	switch {
	case !HasBlock(rules):
		return uint64(rules.GetR()), uint64(rules.GetW())
	case breaksTies(rules):
		return total/2 + 1, total/2 + 1
	}
	return (total + 1) / 2, total/2 + 1
}

// Reads reports whether set is a read quorum: between them, its members have every committed write.
func Reads(rules *record.Rules, set Set) bool {
	r, _ := Sizes(rules)
	return reaches(rules, r, set, func(m *record.Member) bool {
		if topological(rules) {
			return some(rules, m, func(o *record.Member) bool { return awake(rules, set, o) })
		}
		return awake(rules, set, m)
	})
}

// Writes reports whether set is a write quorum.
func Writes(rules *record.Rules, set Set) bool {
	copies := 0
	for _, m := range rules.GetMembers() {
		if MayCoordinate(m) && set(m) >= Comatose {
			copies++
		}
	}
	// A ghost remembers no promise. What keeps two coordinators from both using one is that each
	// also needs a read quorum, whose members are alive and lie in the other's write quorums.
	if copies < MinCopies(rules) || UsesProofs(rules) && !Reads(rules, set) {
		return false
	}
	_, w := Sizes(rules)
	return reaches(rules, w, set, func(m *record.Member) bool {
		switch {
		case topological(rules):
			// A segment votes as one, or a neighbour could carry a vote that it had never seen cast.
			return some(rules, m, func(o *record.Member) bool { return awake(rules, set, o) }) &&
				!some(rules, m, func(o *record.Member) bool { return set(o) == Absent })
		case UsesProofs(rules):
			return set(m) != Absent
		}
		return set(m) >= Comatose
	})
}

// Elects reports whether set can choose a coordinator, which takes both quorums.
func Elects(rules *record.Rules, set Set) bool { return Reads(rules, set) && Writes(rules, set) }

// MinCopies returns how many real copies a write quorum has.
func MinCopies(rules *record.Rules) int { return max(1, int(rules.GetMinCopies())) }

// awake reports whether m may count in a read quorum. A comatose representative may, once everyone
// who could have used its vote is present to say whether they did.
func awake(rules *record.Rules, set Set, m *record.Member) bool {
	if p := set(m); p != Comatose || !UsesProofs(rules) {
		return p >= Comatose
	}
	return !some(rules, m, func(o *record.Member) bool { return set(o) < Comatose })
}

// some reports whether is holds for any of the voters that could use m's vote, m included.
func some(rules *record.Rules, m *record.Member, is func(*record.Member) bool) bool {
	return slices.ContainsFunc(rules.Members, func(o *record.Member) bool {
		return Votes(o) && (!topological(rules) || o.Segment == m.Segment) && is(o)
	})
}

func reaches(rules *record.Rules, needed uint64, set Set, counts func(*record.Member) bool) bool {
	votes := sum(rules, counts)
	if votes == 0 || needed == 0 || votes >= needed {
		return votes > 0 && needed > 0
	}
	if !breaksTies(rules) || 2*votes != Total(rules) {
		return false
	}
	first := rules.Members[slices.IndexFunc(rules.Members, Votes)]
	return counts(first) && awake(rules, set, first)
}

// Mark is how far one representative, and its ghost if it has one, have come.
type Mark[T ~uint64 | ~int64] struct {
	Value    T
	Presence Presence // of the vote for Value
	Lapsed   T        // how far it has come as a comatose voter, which may be further
	Ghost    T
}

// At returns the representative's part in a vote for value, which is not zero.
func (k Mark[T]) At(value T) Presence {
	switch {
	case k.Value >= value && k.Presence != Absent:
		return k.Presence
	case k.Lapsed >= value:
		return Comatose
	case k.Ghost >= value:
		return Dead
	}
	return Absent
}

// Reach returns the highest value that some write quorum has attained, or zero.
func Reach[T ~uint64 | ~int64](rules *record.Rules, mark func(*record.Member) Mark[T]) (reach T) {
	try := func(value T) {
		if value > reach && Writes(rules, func(m *record.Member) Presence { return mark(m).At(value) }) {
			reach = value
		}
	}
	for _, m := range rules.GetMembers() {
		k := mark(m)
		try(k.Value)
		try(k.Lapsed)
		try(k.Ghost)
	}
	return reach
}
