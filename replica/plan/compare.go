package plan

import (
	"context"
	"slices"
	"sort"

	"google.golang.org/protobuf/proto"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// Alternative is a scenario's votes under one protocol.
type Alternative struct {
	Rules   *record.Rules
	Result  Result
	Refusal error // why that protocol cannot be used, in which case there is no result
}

// Compare solves a scenario under every protocol. Where another protocol has fixed quorums, it keeps w
// or takes a majority, and gets the smallest r that goes with it.
func Compare(ctx context.Context, s Scenario, o Options) ([]Alternative, error) {
	if _, err := newModel(s); err != nil {
		return nil, err
	}
	var alternatives []Alternative
	protocols := quorum.Protocols()
	for i, protocol := range protocols {
		other := s
		other.Rules = under(s.Rules, protocol)
		a := Alternative{Rules: other.Rules}
		a.Result, a.Refusal = Solve(ctx, other, o.part(i, len(protocols)))
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		alternatives = append(alternatives, a)
	}
	return alternatives, nil
}

// Ideal solves a scenario as the papers see it, with every segment trusted. It returns nil if that
// could change nothing.
func Ideal(ctx context.Context, s Scenario, o Options) (*Result, error) {
	weaker := func(g SegmentSpec) bool { return g.Proof == quorum.ProofNone || g.Proof == quorum.ProofMajority }
	if !quorum.UsesProofs(s.Rules) || !slices.ContainsFunc(s.VotingSegments(), weaker) {
		return nil, nil
	}
	s.Segments = s.Network()
	for i := range s.Segments {
		s.Segments[i].Proof = quorum.ProofTrusted
	}
	result, err := Solve(ctx, s, o)
	return &result, err
}

func under(rules *record.Rules, protocol record.Protocol) *record.Rules {
	if rules.Protocol == protocol {
		return rules
	}
	next := proto.CloneOf(rules)
	next.Protocol = protocol
	_, w := quorum.Sizes(rules)
	setQuorums(next, uint32(w))
	return next
}

// setQuorums gives rules this w and the smallest r that is safe with it, unless their protocol has no
// fixed quorums. It reports whether the rules are then valid.
func setQuorums(rules *record.Rules, w uint32) bool {
	rules.R, rules.W = 0, 0
	if quorum.HasBlock(rules) {
		return quorum.Check(rules) == nil
	}
	rules.W = w
	rules.R = uint32(1 + sort.Search(int(quorum.Total(rules)), func(i int) bool {
		rules.R = uint32(i + 1)
		return quorum.Check(rules) == nil
	}))
	if quorum.Check(rules) == nil {
		return true
	}
	rules.R = w // so that a refusal names the real obstacle
	return false
}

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
