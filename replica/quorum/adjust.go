package quorum

// How rules follow one another (dynamic voting 2; weighted voting 4.6). Any proposal is safe, however wrong the Health
// behind it, as long as it takes effect only when Commits holds.

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/store/record"
)

// Health is what a coordinator has noticed of a representative. It may be wrong: it decides which
// changes are proposed, and never whether they are safe.
type Health struct {
	Up          bool
	Leaving     bool // it is stopping cleanly
	Complete    bool
	Incarnation uint64        // 0 if it may have been proven dead
	DownFor     time.Duration // if it is not up
}

// Adjust returns the rules that should follow, or nil if these should stay. It takes failed
// representatives out of the majority block, under the optimistic protocols only if the container has
// been accessed, brings complete ones back, and wakes the comatose.
func Adjust(rules *record.Rules, health func(*record.Member) Health, accessed bool) *record.Rules {
	for _, shrink := range []bool{true, false} {
		next := successor(rules)
		for _, m := range next.Members {
			h := health(m)
			switch {
			case m.Votes == 0:
			case h.Up && !h.Leaving && h.Complete:
				m.Excluded = false
				if UsesProofs(rules) && h.Incarnation != 0 {
					m.Incarnation = h.Incarnation
				}
			case shrink && HasBlock(rules) && (h.Leaving || !h.Up && (accessed || !optimistic(rules))):
				m.Excluded = true
			}
		}
		if Elects(next, func(*record.Member) Presence { return Awake }) {
			return ifChanged(rules, next)
		}
	}
	return nil
}

// Upgrade returns rules in which a witness stands in for each copy that has long been down, and is a
// witness again once that copy is complete (witnesses 3.4.1), or nil if these rules are such.
func Upgrade(rules *record.Rules, health func(*record.Member) Health) *record.Rules {
	next := successor(rules)
	gone, unfit, standIns := 0, 0, 0
	for _, m := range next.Members {
		switch h := health(m); {
		case m.Upgraded:
			standIns++
		case m.Votes > 0 && !m.Witness && (!h.Up || !h.Complete):
			unfit++
			if !h.Up && rules.UpgradeAfterNs > 0 && h.DownFor >= time.Duration(rules.UpgradeAfterNs) {
				gone++
			}
		}
	}
	for _, m := range next.Members {
		if m.Witness && standIns < gone && health(m).Up {
			m.Witness, m.Upgraded, standIns = false, true, standIns+1
		} else if m.Upgraded && standIns > unfit {
			m.Witness, m.Upgraded, standIns = true, false, standIns-1
		}
	}
	return ifChanged(rules, next)
}

// Fit returns the layout want as the successor of rules. A member that is not up keeps what rules say
// of its state, and one that is new to a protocol with proofs starts out comatose.
func Fit(rules, want *record.Rules, disk func(node string) uint64, health func(*record.Member) Health) *record.Rules {
	next := proto.CloneOf(want)
	next.Generation, next.Era = rules.Generation+1, rules.Era
	for _, m := range next.Members {
		old := rules.Member(m.Node)
		m.Disk = cmp.Or(disk(m.Node), old.GetDisk())
		m.Excluded, m.Incarnation = false, 0
		switch h := health(m); {
		case h.Up && h.Complete && UsesProofs(next) && h.Incarnation != 0:
			m.Incarnation = h.Incarnation
		case m.Disk == old.GetDisk() && UsesProofs(next):
			m.Incarnation = old.GetIncarnation()
		}
		m.Excluded = HasBlock(next) && m.Votes > 0 && m.Disk == old.GetDisk() && old.GetExcluded()
	}
	return next
}

// SameLayout reports whether a and b agree in all that an operator sets.
func SameLayout(a, b *record.Rules) bool {
	return a.R == b.R && a.W == b.W && MinCopies(a) == MinCopies(b) && a.Protocol == b.Protocol &&
		a.UpgradeAfterNs == b.UpgradeAfterNs && a.Pinned == b.Pinned &&
		slices.EqualFunc(a.Members, b.Members, func(a, b *record.Member) bool {
			return a.Node == b.Node && a.Votes == b.Votes && (a.Witness || a.Upgraded) == (b.Witness || b.Upgraded) && a.Segment == b.Segment
		})
}

func successor(rules *record.Rules) *record.Rules {
	next := proto.CloneOf(rules)
	next.Generation, next.Forfeit = rules.Generation+1, false
	return next
}

func ifChanged(rules, next *record.Rules) *record.Rules {
	if slices.EqualFunc(rules.Members, next.Members, func(a, b *record.Member) bool { return proto.Equal(a, b) }) {
		return nil
	}
	return next
}

// Commits reports whether a change of the rules has the votes to commit: a write quorum under the old
// rules, and one of complete representatives under the new. Those that the change wakes must be
// complete too, unless their new incarnation is already dead.
func Commits(old, next *record.Rules, stored, complete Set) bool {
	return Writes(old, stored) && Writes(next, complete) && !slices.ContainsFunc(next.Members, func(m *record.Member) bool {
		return Wakes(old, m) && complete(m) == Absent
	})
}

// Wakes reports whether m, a member of the rules that follow old, is woken by them.
func Wakes(old *record.Rules, m *record.Member) bool {
	return m.Incarnation != 0 && m.Incarnation != old.Member(m.Node).GetIncarnation()
}
