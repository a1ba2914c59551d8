// Package input puts together the scenario that `votefs plan` is asked about: a layout file, the
// running cluster or nothing, with the command's flags laid over it.
package input

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/replica/plan"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// What is assumed until the user says otherwise. The output shows it.
const (
	defaultSegment   = "default"
	defaultMTTF      = 90 * 24
	defaultMTTR      = 8
	defaultReadShare = 0.9
)

func blank() plan.Scenario {
	return plan.Scenario{Rules: &record.Rules{Pinned: true}, ReadShare: defaultReadShare}
}

func defaultNode(name string) plan.Site {
	return plan.Site{Name: name, Segment: defaultSegment, MTTF: defaultMTTF, Repair: plan.Repair{Mean: defaultMTTR}}
}

// Question is what the command line asks about.
type Question struct {
	plan.Scenario
	Container string // its path, which for an imagined one is the root's
	Ruled     bool   // false if only nodes were given, and the rules stand in for those to be suggested
}

// Read returns the question of a command that has Flags. If suggesting, it need not have rules.
// The function turns a path in a mount into one from the filesystem's root.
func Read(c *cli.Context, suggesting bool, fromRoot func(*cli.Context, string) string) (q Question, err error) {
	imagined := false
	q.Container = "/"
	switch {
	case c.IsSet("layout") && c.IsSet("container"):
		return q, errors.New("--layout and --container each say what to plan: keep one")
	case c.IsSet("layout"):
		q.Scenario, err = fromFile(c.String("layout"))
	case c.IsSet("container") || !c.IsSet("votes") && !c.IsSet("nodes"):
		if c.IsSet("container") {
			q.Container = fromRoot(c, c.String("container"))
		}
		q.Scenario, err = fromCluster(c.Context, admin.Client{DataDir: c.String("data")}, q.Container)
	default:
		q.Scenario, imagined = blank(), true
	}
	if err != nil {
		return q, err
	}
	if err := addNodes(&q.Scenario, layout.Split(c.String("nodes"))); err != nil {
		return q, fmt.Errorf("--nodes: %w", err)
	}
	q.Ruled = c.IsSet("votes") || len(q.Rules.Members) > 0
	if !q.Ruled {
		if !suggesting {
			return q, errors.New("no node has votes: give them, such as with --votes a=1,b=1,c=1, or ask for --suggest")
		}
		q.standIn()
	}
	q.Rules, err = layout.Parse(c, q.Rules)
	if err != nil {
		return q, err
	}
	if imagined {
		if err := q.addMembers(); err != nil {
			return q, fmt.Errorf("--votes: %w", err)
		}
	}
	for _, m := range q.Rules.Members {
		if q.Node(m.Node) == nil {
			return q, fmt.Errorf("--votes: there is no node %q: correct the name, or imagine one with --nodes %[1]s", m.Node)
		}
	}
	return q, applyFlags(c, &q.Scenario)
}

func (q *Question) standIn() {
	for _, n := range q.Nodes {
		if !n.Router {
			q.Rules.Members = append(q.Rules.Members, &record.Member{Node: n.Name, Votes: 1})
		}
	}
}

// addMembers puts the representatives ahead of the other nodes, as the first to join a cluster are.
func (q *Question) addMembers() error {
	var names []string
	for _, m := range q.Rules.Members {
		names = append(names, m.Node)
	}
	for _, n := range q.Nodes {
		names = append(names, n.Name)
	}
	q.Nodes = nil
	return addNodes(&q.Scenario, names)
}

func addNodes(s *plan.Scenario, names []string) error {
	for _, name := range names {
		if err := checkName(name); err != nil {
			return err
		}
		if s.Node(name) == nil {
			s.Nodes = append(s.Nodes, defaultNode(name))
		}
	}
	return nil
}

// segment returns the entry for a segment, which it adds if need be.
func segment(s *plan.Scenario, name string) *plan.SegmentSpec {
	i := slices.IndexFunc(s.Segments, func(g plan.SegmentSpec) bool { return g.Name == name })
	if i < 0 {
		i, s.Segments = len(s.Segments), append(s.Segments, plan.SegmentSpec{Name: name})
	}
	return &s.Segments[i]
}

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
