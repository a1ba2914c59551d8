package plan

import "slices"

// enumerate weighs every combination of nodes that are down. It suits a memoryless model, in which
// only the means of the failure and repair times matter.
func (g *graph) enumerate(budget int) (t tally, ok bool) {
	nodes := slices.Collect(g.fallible.all())
	cost := 1 + len(g.Nodes)/8
	if g.timed {
		cost += len(g.Nodes) / 3
	}
	if len(nodes) > 30 || cost<<len(nodes) > budget {
		return t, false
	}
	outcomes := make([]outcome, 1<<len(nodes))
	for combination := range outcomes {
		var s state
		for k := range set(combination).all() {
			s.down |= only(nodes[k])
		}
		outcomes[combination] = g.outcome(s)
	}
	for combination, o := range outcomes {
		probability := 1.0
		for k, i := range nodes {
			up, down := g.Nodes[i].MTTF, g.Nodes[i].Repair.Average()
			if set(combination).has(k) {
				probability *= float64(down / (up + down))
			} else {
				probability *= float64(up / (up + down))
			}
		}
		t.stay(o, probability)
		for k, i := range nodes {
			if !set(combination).has(k) {
				t.move(o, outcomes[combination|1<<k], probability/float64(g.Nodes[i].MTTF))
			}
		}
	}
	return t, true
}
