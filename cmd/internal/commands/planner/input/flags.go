package input

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/layout"
	"votefs/replica/plan"
	"votefs/replica/quorum"
)

// Flags describe a scenario. A command that reads one needs a --data flag as well.
func Flags() []cli.Flag {
	return append(layout.Flags(),
		&cli.StringFlag{Name: "layout", Usage: "start from this TOML `FILE`"},
		&cli.StringFlag{Name: "container", Usage: "start from the running cluster's container at `PATH`", DefaultText: "/, if nothing else is described"},
		&cli.StringFlag{Name: "nodes", Usage: "more `NODES`, which hold nothing but can be grantors or be suggested"},
		&cli.StringSliceFlag{Name: "segment", Usage: "`NAME=NODE,...` share a segment"},
		&cli.StringSliceFlag{Name: "gateway", Usage: "`SEGMENT=NODE,...` is reached only through these; a new name makes a router"},
		&cli.StringFlag{Name: "proof", Usage: "`[SEGMENT=]PROOF,...`: none, majority, fence or trusted", DefaultText: "majority with three nodes, else none"},
		&cli.StringFlag{Name: "proof-time", Usage: "the mean `TIME` to prove a death and raise a ghost", DefaultText: "0"},
		&cli.StringFlag{Name: "down", Usage: "`[NODE=]P,...`: the probability of being down, in place of --mttf"},
		&cli.StringFlag{Name: "mttf", Usage: "`[NODE=]TIME,...`: the mean time to failure, or never", DefaultText: fmt.Sprintf("%dd", defaultMTTF/24)},
		&cli.StringFlag{Name: "mttr", Usage: "`[NODE=]TIME,...`: the mean time to repair", DefaultText: fmt.Sprintf("%dh", defaultMTTR)},
		&cli.StringFlag{Name: "maintenance", Usage: "`[NODE=]LASTS/EVERY,...`: clean stops, one node after another, such as 1h/30d, or none"},
		&cli.StringFlag{Name: "latency", Usage: "`[NODE=]TIME,...`: how long a representative takes to answer"},
		&cli.StringFlag{Name: "access-every", Usage: "the mean `TIME` between accesses", DefaultText: "0, all the time"},
		&cli.StringFlag{Name: "reads", Usage: "the `SHARE` of accesses that only read", DefaultText: fmt.Sprint(defaultReadShare)},
	)
}

func applyFlags(c *cli.Context, s *plan.Scenario) error {
	if c.IsSet("down") && c.IsSet("mttf") {
		return errors.New("--down and --mttf both say how often a node fails: keep one")
	}
	// In this order, since each may refer to what those before it set.
	for _, flag := range []struct {
		name  string
		apply func(text string) error
	}{
		{"segment", func(text string) error { return assignSegment(s, text) }},
		{"gateway", func(text string) error { return assignGateways(s, text) }},
		{"proof", func(text string) error { return assignProofs(s, text) }},
		{"mttr", perNode(s, parseTime, func(n *plan.Site, mean plan.Hours) { n.Repair = plan.Repair{Mean: mean} })},
		{"mttf", perNode(s, parseLifetime, func(n *plan.Site, mean plan.Hours) { n.MTTF = mean })},
		{"down", perNode(s, parseDown, func(n *plan.Site, share float64) { n.MTTF = downFor(n, share) })},
		{"latency", perNode(s, parseMs, func(n *plan.Site, ms float64) { n.LatencyMs = ms })},
		{"maintenance", perNode(s, parseMaintenance, func(n *plan.Site, m plan.Maintenance) {
			turn := slices.IndexFunc(s.Nodes, func(o plan.Site) bool { return o.Name == n.Name })
			m.First = m.Every * plan.Hours(turn) / plan.Hours(len(s.Nodes))
			n.Maintenance = m
		})},
		{"proof-time", func(text string) (err error) { s.ProofTime, err = parseTime(text); return err }},
		{"access-every", func(text string) (err error) { s.AccessEvery, err = parseTime(text); return err }},
		{"reads", func(text string) (err error) { s.ReadShare, err = parseShare(text); return err }},
	} {
		texts := c.StringSlice(flag.name)
		if len(texts) == 0 && c.IsSet(flag.name) {
			texts = []string{c.String(flag.name)}
		}
		for _, text := range texts {
			if err := flag.apply(text); err != nil {
				return fmt.Errorf("--%s: %w", flag.name, err)
			}
		}
	}
	// The flags may have moved every node out of a segment.
	s.Segments = slices.DeleteFunc(s.Segments, func(g plan.SegmentSpec) bool { return !slices.Contains(segmentNames(s), g.Name) })
	return nil
}

// assign reads a list of NAME=VALUE items, which may begin with a bare VALUE for every name.
func assign[T any](list, what string, names []string, parse func(string) (T, error), set func(name string, value T)) error {
	for i, item := range strings.Split(list, ",") {
		name, text, named := strings.Cut(strings.TrimSpace(item), "=")
		targets := []string{name}
		switch {
		case !named && i > 0:
			return fmt.Errorf("%q has %q where it needs %s=VALUE: put a value for all first, and write fractions with a point", list, item, strings.ToUpper(what))
		case !named:
			targets, text = names, name
		case !slices.Contains(names, name):
			return fmt.Errorf("there is no %s %q: use one of %s", what, name, strings.Join(names, ", "))
		}
		value, err := parse(text)
		if err != nil {
			return err
		}
		for _, target := range targets {
			set(target, value)
		}
	}
	return nil
}

func perNode[T any](s *plan.Scenario, parse func(string) (T, error), set func(*plan.Site, T)) func(string) error {
	return func(list string) error {
		var names []string
		for _, n := range s.Nodes {
			names = append(names, n.Name)
		}
		return assign(list, "node", names, parse, func(name string, value T) { set(s.Node(name), value) })
	}
}

func segmentNames(s *plan.Scenario) (names []string) {
	for _, g := range s.Network() {
		names = append(names, g.Name)
	}
	return names
}

func assignProofs(s *plan.Scenario, list string) error {
	set := func(name string, proof quorum.ProofKind) { segment(s, name).Proof = proof }
	return assign(list, "segment", segmentNames(s), quorum.ParseProof, set)
}

func cutGroup(text string) (name string, nodes []string, err error) {
	name, list, _ := strings.Cut(text, "=")
	nodes = layout.Split(list)
	if len(nodes) == 0 {
		return "", nil, fmt.Errorf("%q names no node: write it like lan=a,b", text)
	}
	return name, nodes, checkName(name)
}

func assignSegment(s *plan.Scenario, text string) error {
	name, nodes, err := cutGroup(text)
	if err != nil {
		return err
	}
	for _, node := range nodes {
		n := s.Node(node)
		if n == nil {
			return fmt.Errorf("there is no node %q: correct the name, or add one with --nodes %[1]s", node)
		}
		if n.Segment != name {
			segment(s, n.Segment).Grantors = nil
		}
		n.Segment = name
	}
	return nil
}

func assignGateways(s *plan.Scenario, text string) error {
	name, nodes, err := cutGroup(text)
	if err != nil {
		return err
	}
	if names := segmentNames(s); !slices.Contains(names, name) {
		return fmt.Errorf("there is no segment %q: use one of %s, or make it with --segment", name, strings.Join(names, ", "))
	}
	for _, node := range nodes {
		if err := checkName(node); err != nil {
			return err
		}
		if s.Node(node) == nil {
			router := defaultNode(node)
			router.Segment, router.Router = name, true
			s.Nodes = append(s.Nodes, router)
		}
	}
	segment(s, name).Gateways = nodes
	return nil
}

func parseMaintenance(text string) (m plan.Maintenance, err error) {
	if strings.EqualFold(text, "none") {
		return m, nil
	}
	lasts, every, ok := strings.Cut(text, "/")
	if !ok {
		return m, fmt.Errorf("%q does not say how long and how often: write it like 1h/30d", text)
	}
	m.Lasts, err = parseTime(lasts)
	if err == nil {
		m.Every, err = parseTime(every)
	}
	return m, err
}
