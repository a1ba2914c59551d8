package plan

import (
	"fmt"
	"iter"
	"math/bits"
	"slices"

	"google.golang.org/protobuf/proto"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// set holds nodes of a model, by their index.
type set uint64

const maxNodes = 64

func only(i int) set         { return 1 << i }
func (s set) has(i int) bool { return s&only(i) != 0 }
func (s set) size() int      { return bits.OnesCount64(uint64(s)) }

func (s set) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for ; s != 0 && yield(bits.TrailingZeros64(uint64(s))); s &= s - 1 {
		}
	}
}

// model is a scenario cut down to the nodes that matter, with sets in place of names.
type model struct {
	Scenario            // the members of the rules come first in Nodes, in the same order
	segments            []segment
	voters, copies      set
	witnesses, fallible set
	proofs, timed       bool
	blocks              map[set]*record.Rules // by who is excluded
	work                int                   // roughly the microseconds spent, counted so that results repeat
}

type segment struct {
	nodes, hosts, gateways, grantors set
	proof                            quorum.ProofKind
}

func newModel(s Scenario) (*model, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	m := &model{Scenario: s, proofs: quorum.UsesProofs(s.Rules), blocks: map[set]*record.Rules{}}
	m.Rules, m.Nodes = proto.CloneOf(s.Rules), nil
	m.timed = slices.ContainsFunc(s.Rules.Members, func(r *record.Member) bool { return s.Node(r.Node).LatencyMs > 0 })
	m.Rules.Members = slices.DeleteFunc(m.Rules.Members, func(r *record.Member) bool { return r.Votes == 0 && !m.timed })
	for i, r := range m.Rules.Members {
		n := *s.Node(r.Node)
		m.Nodes = append(m.Nodes, n)
		m.Rules.Members[i] = &record.Member{
			Node: r.Node, Votes: r.Votes, Witness: r.Witness || r.Upgraded, Segment: n.Segment,
			Disk: uint64(i + 1), Incarnation: awakeIncarnation,
		}
	}
	network := s.Network()
	if err := m.addBystanders(s, network); err != nil {
		return nil, err
	}
	if len(m.Nodes) > maxNodes {
		return nil, fmt.Errorf("%d nodes bear on this container, and a plan can model %d: use fewer, or move clients to a segment of their own", len(m.Nodes), maxNodes)
	}
	m.voters = where(m.Rules.Members, quorum.Votes)
	m.copies = where(m.Rules.Members, quorum.MayCoordinate)
	m.witnesses = m.voters &^ m.copies
	m.fallible = where(m.Nodes, func(n Site) bool { return n.MTTF > 0 || n.Maintenance.Every > 0 })
	for _, g := range network {
		m.segments = append(m.segments, segment{
			nodes:    where(m.Nodes, func(n Site) bool { return n.Segment == g.Name }),
			hosts:    where(m.Nodes, func(n Site) bool { return n.Segment == g.Name && !n.Router }),
			gateways: where(m.Nodes, func(n Site) bool { return slices.Contains(g.Gateways, n.Name) }),
			grantors: where(m.Nodes, func(n Site) bool { return m.proofs && slices.Contains(g.Grantors, n.Name) }),
			proof:    g.Proof,
		})
	}
	return m, nil
}

// addBystanders adds the nodes that hold nothing and still matter: gateways, grantors and hosts of ghosts.
func (m *model) addBystanders(s Scenario, network []SegmentSpec) error {
	for _, g := range network {
		names, hosts := g.Gateways, s.Hosts(g.Name)
		switch {
		case !m.proofs || !s.votesIn(g):
		case g.Proof == quorum.ProofMajority && len(g.Grantors) < quorum.MinGrantors:
			return fmt.Errorf("the proof majority needs three grantors, and segment %q has %d: add nodes to it, or use fence or trusted", g.Name, len(g.Grantors))
		case g.Proof == quorum.ProofMajority:
			names = slices.Concat(names, g.Grantors)
		case quorum.HasGhosts(m.Rules):
			names = slices.Concat(names, hosts)
		}
		for _, name := range names {
			if m.Node(name) == nil {
				m.Nodes = append(m.Nodes, *s.Node(name))
			}
		}
	}
	return nil
}

// where returns the indices of the nodes, or of the members, that pass a test.
func where[T any](items []T, is func(T) bool) (nodes set) {
	for i, item := range items {
		if is(item) {
			nodes |= only(i)
		}
	}
	return nodes
}

func index(r *record.Member) int { return int(r.Disk - 1) }

func (m *model) names(nodes set) (names []string) {
	for i := range nodes.all() {
		names = append(names, m.Nodes[i].Name)
	}
	return names
}

// rules returns the rules in force while these members are outside the majority block.
func (m *model) rules(excluded set) *record.Rules {
	if excluded == 0 {
		return m.Rules
	}
	rules := m.blocks[excluded]
	if rules == nil {
		rules = proto.CloneOf(m.Rules)
		for i := range excluded.all() {
			rules.Members[i].Excluded = true
		}
		m.blocks[excluded] = rules
	}
	return rules
}

// memoryless reports whether what can be done depends only on which nodes are down now.
func (m *model) memoryless() bool { return !quorum.HasBlock(m.Rules) && !m.proofs && m.witnesses == 0 }
