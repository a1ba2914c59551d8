package plan

import (
	"context"

	"votefs/store/record"
)

// Curves solves a scenario under each of some rules, at each ratio of failure rate to repair rate.
// Every node that can fail keeps its mean repair time, made exponential, and has no maintenance.
func Curves(ctx context.Context, s Scenario, rules []*record.Rules, ratios []float64, o Options) ([][]Result, error) {
	curves := make([][]Result, len(rules))
	for i := range rules {
		s.Rules = rules[i]
		m, err := newModel(s)
		if err != nil {
			return nil, err
		}
		m.timed = false
		for k, n := range m.Nodes {
			m.Nodes[k] = n.smoothed()
		}
		curve := o.part(i, len(rules))
		shared := &solver{graph: newGraph(m)}
		if !m.memoryless() && !o.Simulate {
			shared.prepare(curve.exactBudget()) // once for all the points, so with the budget of all
		}
		for j, ratio := range ratios {
			for k := range m.fallible.all() {
				m.Nodes[k].MTTF = m.Nodes[k].Repair.Mean / Hours(ratio)
			}
			result, err := shared.solve(ctx, curve.part(j, len(ratios)))
			if err != nil {
				return nil, err
			}
			curves[i] = append(curves[i], result)
		}
	}
	return curves, nil
}
