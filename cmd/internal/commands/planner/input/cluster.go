package input

import (
	"context"
	"errors"
	"fmt"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/replica/plan"
	"votefs/replica/quorum"
)

// fromCluster takes a container's rules and the segments from the local node. The node knows nothing of
// gateways or of how often machines fail, so those are left to the flags.
func fromCluster(ctx context.Context, client admin.Client, path string) (plan.Scenario, error) {
	s := blank()
	rules, err := admin.GetRules.Call(ctx, client, path)
	if errors.Is(err, admin.ErrNoNode) {
		return s, fmt.Errorf("%w; or describe an imagined cluster with --votes or --layout", err)
	} else if err != nil {
		return s, err
	}
	reply, err := admin.GetSegments.Call(ctx, client, admin.None{})
	if err != nil {
		return s, err
	}
	s.Rules = layout.Of(rules)
	s.Rules.Pinned = rules.Pinned // so that the flags mean what they would to `container set`
	for _, g := range reply.Segments {
		for _, name := range g.Nodes {
			n := defaultNode(name)
			n.Segment = g.Name
			s.Nodes = append(s.Nodes, n)
		}
		s.Segments = append(s.Segments, plan.SegmentSpec{Name: g.Name, Proof: g.Proof, Grantors: g.Grantors})
		if g.Proof == quorum.ProofNone && len(g.Nodes) < quorum.MinGrantors {
			// That is the default, which imagined nodes would turn into majority.
			s.Segments[len(s.Segments)-1].Proof = ""
		}
	}
	return s, nil
}
