// Package plan predicts how available a container will be. It models machines that fail and are
// repaired, and leaves to package quorum what a quorum is and how the rules follow failures.
//
// As in the papers, a container is available if any part of the network can use it, and failover and
// catching up take no time.
package plan

import (
	"fmt"
	"slices"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// Hours is a length of time. Times between failures can exceed what a time.Duration holds.
type Hours float64

// Year is a mean calendar year.
const Year Hours = 365.25 * 24

// Scenario is a container's rules, the network under it, and how it is used.
type Scenario struct {
	Rules    *record.Rules
	Nodes    []Site        // every member of the rules, and any other machines
	Segments []SegmentSpec // one that is left out has no gateway and the default proof

	ProofTime   Hours   // the mean time to prove a death and raise a ghost; 0 for at once
	AccessEvery Hours   // the mean time between accesses; 0 for all the time
	ReadShare   float64 // of accesses, from 0 to 1
}

// Site is a machine that fails independently of the others.
type Site struct {
	Name        string
	Segment     string
	Router      bool  // it only forwards packets, so it grants no lease and hosts no ghost
	MTTF        Hours // the mean of an exponential time to failure; 0 if it never fails
	Repair      Repair
	Maintenance Maintenance
	LatencyMs   float64
}

// Repair is how long a failure lasts (dynamic-voting, Table 1). Some need only a restart, and the rest
// take a fixed time plus an exponential one.
type Repair struct {
	RestartShare float64
	Restart      Hours
	Fixed, Mean  Hours
}

// Average returns the mean length of a failure.
func (r Repair) Average() Hours {
	return Hours(r.RestartShare)*r.Restart + Hours(1-r.RestartShare)*(r.Fixed+r.Mean)
}

func (r Repair) exponential() bool { return r.RestartShare == 0 && r.Fixed == 0 }

// Maintenance is a scheduled stop. The zero value is none.
type Maintenance struct {
	Every, Lasts, First Hours
	Abrupt              bool // the node goes as in a crash, with no handover
}

// SegmentSpec is a network that cannot split.
type SegmentSpec struct {
	Name string
	// Gateways join it to their own segments, or if they lie in this one, to the backbone. The backbone
	// never fails, and a segment without gateways is part of it.
	Gateways []string
	Proof    quorum.ProofKind
	Grantors []string // under the proof majority; by default its first three nodes, or five if it has five
}

// Node returns the node of that name, or nil.
func (s Scenario) Node(name string) *Site {
	if i := slices.IndexFunc(s.Nodes, func(n Site) bool { return n.Name == name }); i >= 0 {
		return &s.Nodes[i]
	}
	return nil
}

// Hosts returns the nodes of a segment that run votefs.
func (s Scenario) Hosts(segment string) (names []string) {
	for _, n := range s.Nodes {
		if n.Segment == segment && !n.Router {
			names = append(names, n.Name)
		}
	}
	return names
}

// Network returns every segment that has a node, with the defaults filled in.
func (s Scenario) Network() (segments []SegmentSpec) {
	for _, n := range s.Nodes {
		named := func(g SegmentSpec) bool { return g.Name == n.Segment }
		if slices.ContainsFunc(segments, named) {
			continue
		}
		g, hosts := SegmentSpec{Name: n.Segment}, s.Hosts(n.Segment)
		if i := slices.IndexFunc(s.Segments, named); i >= 0 {
			g = s.Segments[i]
		}
		if g.Proof == "" {
			g.Proof = quorum.ProofNone
			if len(hosts) >= quorum.MinGrantors {
				g.Proof = quorum.ProofMajority
			}
		}
		if g.Proof != quorum.ProofMajority {
			g.Grantors = nil
		} else if len(g.Grantors) == 0 {
			g.Grantors = quorum.Grantors(hosts)
		}
		segments = append(segments, g)
	}
	return segments
}

// VotingSegments returns the part of the Network that has a voter, and whose proof can therefore matter.
func (s Scenario) VotingSegments() []SegmentSpec {
	return slices.DeleteFunc(s.Network(), func(g SegmentSpec) bool { return !s.votesIn(g) })
}

func (s Scenario) votesIn(g SegmentSpec) bool {
	return slices.ContainsFunc(s.Hosts(g.Name), func(name string) bool { return s.Rules.Member(name).GetVotes() > 0 })
}

func (s Scenario) check() error {
	if err := quorum.Check(s.Rules); err != nil {
		return err
	}
	for _, m := range s.Rules.Members {
		if n := s.Node(m.Node); n == nil {
			return fmt.Errorf("the rules name %q, which is not a node: add it, or leave it out of them", m.Node)
		} else if n.Router {
			return fmt.Errorf("%q is a router, so it cannot be a representative: leave it out of the rules", m.Node)
		}
	}
	for _, n := range s.Nodes {
		switch m := n.Maintenance; {
		case n.MTTF > 0 && n.Repair.Average() <= 0:
			return fmt.Errorf("node %q would be repaired in no time: give it a time to repair, or say that it never fails", n.Name)
		case m != Maintenance{} && (m.Lasts <= 0 || m.Lasts >= m.Every):
			return fmt.Errorf("the maintenance of node %q must last some time, and less than the time from one to the next", n.Name)
		}
	}
	return s.checkSegments()
}

func (s Scenario) checkSegments() error {
	for _, g := range s.Segments {
		if !slices.ContainsFunc(s.Nodes, func(n Site) bool { return n.Segment == g.Name }) {
			return fmt.Errorf("no node is in segment %q: put one there, or correct the name", g.Name)
		}
		for _, name := range g.Gateways {
			if s.Node(name) == nil {
				return fmt.Errorf("segment %q has the gateway %q, which is not a node: add it, or correct the name", g.Name, name)
			}
		}
		for _, name := range g.Grantors {
			if !slices.Contains(s.Hosts(g.Name), name) {
				return fmt.Errorf("grantor %q is not a node of segment %q: use nodes of that segment", name, g.Name)
			}
		}
	}
	return nil
}

// smoothed returns n as a node with the same share of downtime and about as many outages, in exponential
// times, which is what the exact methods need.
func (n Site) smoothed() Site {
	var stops, downtime Hours // in each hour of uptime
	if n.MTTF > 0 {
		stops, downtime = 1/n.MTTF, n.Repair.Average()/n.MTTF
	}
	if m := n.Maintenance; m.Every > 0 {
		between := m.Every - m.Lasts
		stops, downtime = stops+1/between, downtime+(1+downtime)*m.Lasts/between
	}
	if stops > 0 {
		n.MTTF, n.Repair, n.Maintenance = 1/stops, Repair{Mean: downtime / stops}, Maintenance{}
	}
	return n
}
