package plan

import (
	"slices"

	"gonum.org/v1/gonum/stat/combin"
)

const cutBudget = 300_000

// Cuts are the failures that stop a service when everything else is up.
type Cuts struct {
	// Sets stop it by failing together, and have no member to spare. The smallest come first.
	Sets [][]string
	// Searched is the size up to which Sets has them all. It is 0 if it has them all at any size. If there is
	// none up to that size, Sets has one larger set.
	Searched int
	// InTurn is a shortest series of failures that stops it although the rules adjust after each. It is
	// empty if none was found.
	InTurn []string
}

// FindCuts returns the smallest sets of failures that stop reads, and those that stop writes. Waiting
// for a proof or an access does not count as being stopped.
func FindCuts(s Scenario) (read, write Cuts, err error) {
	s.ProofTime, s.AccessEvery = 0, 0
	m, err := newModel(s)
	if err != nil {
		return read, write, err
	}
	m.timed = false
	var cuts [2]Cuts
	m.together(&cuts)
	for service := range cuts {
		if c := &cuts[service]; len(c.Sets) == 0 && c.Searched > 0 {
			c.Sets = m.anyCut(service)
		}
	}
	m.work = 0
	m.inTurn(&cuts)
	return cuts[reads], cuts[writes], nil
}

func (m *model) together(cuts *[2]Cuts) {
	nodes := slices.Collect(m.fallible.all())
	var found [2][]set
	for size := 1; size <= len(nodes); size++ {
		// The product stays in floating point, since the count alone can overflow.
		if size > 1 && float64(m.work)+combin.GeneralizedBinomial(float64(len(nodes)), float64(size))*float64(4*len(m.Nodes)) > cutBudget {
			cuts[reads].Searched, cuts[writes].Searched = size-1, size-1
			return
		}
		for _, picks := range combin.Combinations(len(nodes), size) {
			var failed set
			for _, k := range picks {
				failed |= only(nodes[k])
			}
			for service, available := range m.outcome(m.crash(state{}, failed)).available {
				if !available && !slices.ContainsFunc(found[service], func(cut set) bool { return cut&^failed == 0 }) {
					found[service] = append(found[service], failed)
					cuts[service].Sets = append(cuts[service].Sets, m.names(failed))
				}
			}
		}
	}
}

// anyCut starts with everything failed, and spares each node that the outage can do without.
func (m *model) anyCut(service int) [][]string {
	stops := func(failed set) bool { return !m.outcome(m.crash(state{}, failed)).available[service] }
	failed := m.fallible
	if !stops(failed) {
		return nil
	}
	for _, i := range slices.Backward(slices.Collect(failed.all())) {
		if stops(failed &^ only(i)) {
			failed &^= only(i)
		}
	}
	return [][]string{m.names(failed)}
}

// inTurn searches breadth first through the states that failures alone lead to.
func (m *model) inTurn(cuts *[2]Cuts) {
	series := map[state][]string{{}: nil}
	for queue := []state{{}}; len(queue) > 0 && m.work < cutBudget; queue = queue[1:] {
		from := queue[0]
		for i := range (m.fallible &^ from.down).all() {
			next := m.crash(from, only(i))
			if series[next] != nil {
				continue
			}
			series[next], queue = append(slices.Clip(series[from]), m.Nodes[i].Name), append(queue, next)
			for service, available := range m.outcome(next).available {
				if !available && cuts[service].InTurn == nil {
					cuts[service].InTurn = series[next]
				}
			}
			if cuts[reads].InTurn != nil && cuts[writes].InTurn != nil {
				return
			}
		}
	}
}
