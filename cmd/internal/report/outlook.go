package report

import (
	"iter"
	"slices"

	"gonum.org/v1/gonum/stat/combin"

	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// maxQuestions bounds the search through sets of voters. Past it, the answers
// err on the side of caution.
const maxQuestions = 20_000

// Present returns what each representative's vote counts as now.
func Present(s replica.Status) quorum.Set { return newOutlook(s).supposing(nil, quorum.Absent) }

// outlook asks package quorum what would happen if nodes went or came back.
type outlook struct {
	rules         *record.Rules
	now           map[string]quorum.Presence
	live, missing []string // the voters in the majority block
	lapsed        []string // those of the live whose incarnation leases have lapsed
	replaced      []string // those of the missing that run, with another store than the one that has the votes
}

func newOutlook(s replica.Status) outlook {
	o := outlook{rules: s.Rules, now: map[string]quorum.Presence{}}
	for _, r := range s.Representatives {
		o.now[r.Node] = r.Presence
		switch {
		case !quorum.Votes(s.Rules.Member(r.Node)):
		case r.Presence >= quorum.Comatose:
			o.live = append(o.live, r.Node)
			if r.Lapsed {
				o.lapsed = append(o.lapsed, r.Node)
			}
		default:
			o.missing = append(o.missing, r.Node)
			if r.Joining && r.State != replica.Down {
				o.replaced = append(o.replaced, r.Node)
			}
		}
	}
	return o
}

func (o outlook) supposing(nodes []string, presence quorum.Presence) quorum.Set {
	return func(m *record.Member) quorum.Presence {
		if slices.Contains(nodes, m.Node) {
			return presence
		}
		return o.now[m.Node]
	}
}

func (o outlook) elects(nodes []string, presence quorum.Presence) bool {
	return quorum.Elects(o.rules, o.supposing(nodes, presence))
}

// canLose returns how many live voters, whichever they are, can go at once.
func (o outlook) canLose() int {
	spare := 0
	for set := range subsets(o.live) {
		spare = len(set) - 1
		if !o.elects(set, quorum.Absent) {
			break
		}
	}
	return spare
}

// vital returns the live voters whose loss would stop writes: for good, or
// until they are proven dead.
func (o outlook) vital() (forGood, untilProven []string) {
	for _, node := range o.live {
		switch one := []string{node}; {
		case o.elects(one, quorum.Absent):
		case quorum.UsesProofs(o.rules) && o.elects(one, quorum.Dead):
			untilProven = append(untilProven, node)
		default:
			forGood = append(forGood, node)
		}
	}
	return forGood, untilProven
}

// remedies returns the smallest sets of missing voters that would restore
// writes, were they present in this way. A restarted node is comatose, which
// makes no difference except under the protocols with proofs.
func (o outlook) remedies(presence quorum.Presence) (sets [][]string) {
	for set := range subsets(slices.DeleteFunc(slices.Clone(o.missing), func(node string) bool { return slices.Contains(o.replaced, node) })) {
		redundant := slices.ContainsFunc(sets, func(smaller []string) bool {
			return !slices.ContainsFunc(smaller, func(node string) bool { return !slices.Contains(set, node) })
		})
		if !redundant && o.elects(set, presence) {
			sets = append(sets, set)
		}
	}
	return sets
}

// writesAlone reports whether a write can be acknowledged with no other copy than node's.
func (o outlook) writesAlone(node string) bool {
	others := slices.DeleteFunc(slices.Clone(o.live), func(other string) bool { return other == node })
	return quorum.Writes(o.rules, o.supposing(others, quorum.Absent))
}

// subsets yields the sets of one name or more, smallest first.
func subsets(names []string) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		asked := 0
		for size := 1; size <= len(names); size++ {
			for picks := combin.NewCombinationGenerator(len(names), size); picks.Next(); asked++ {
				var set []string
				for _, i := range picks.Combination(nil) {
					set = append(set, names[i])
				}
				if asked == maxQuestions || !yield(set) {
					return
				}
			}
		}
	}
}
