package plan

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"votefs/replica/quorum"
	"votefs/store/record"
)

func equalVotes(protocol record.Protocol, rho float64, n int) Scenario {
	s := scenario(record.Protocol_WEIGHTED, rho, uint32(n/2+1), uint32(n/2+1), slices.Repeat([]uint32{1}, n)...)
	s.Rules = under(s.Rules, protocol)
	return s
}

func TestMeanOutageAndLatency(t *testing.T) {
	s := scenario(record.Protocol_WEIGHTED, 0.25, 1, 2, 1, 1)
	s.Nodes[0].LatencyMs, s.Nodes[1].LatencyMs = 10, 100
	got := solve(t, s, Options{})
	// With both down, the first of two repairs ends the outage. Each node is up 80% of the time.
	near(t, "the mean read outage", float64(got.Read.MeanOutage), 0.5, 1e-12)
	near(t, "write outages an hour", got.Write.OutagesPerYear/float64(Year), 0.64*2*0.25, 1e-12)
	near(t, "the mean read latency", got.Read.LatencyMs, (0.8*10+0.2*0.8*100)/0.96, 1e-12)
	near(t, "the mean write latency", got.Write.LatencyMs, 100, 1e-12)
}

func TestWitnessVotesAfterTheCopies(t *testing.T) {
	s := witnessed(0.1)
	for i, ms := range []float64{10, 100, 1} {
		s.Nodes[i].LatencyMs = ms
	}
	got := solve(t, s, Options{})
	near(t, "the read latency", got.Read.AllUpLatencyMs, 10, 0)
	near(t, "the write latency", got.Write.AllUpLatencyMs, 100, 0)
}

func TestGateways(t *testing.T) {
	const p = 0.2
	for name, c := range map[string]struct {
		segments []SegmentSpec
		cut      float64
	}{
		"none":        {nil, 0},
		"one":         {[]SegmentSpec{{Name: "far", Gateways: []string{"g"}}}, p},
		"in parallel": {[]SegmentSpec{{Name: "far", Gateways: []string{"g", "h"}}}, p * p},
		"in series":   {[]SegmentSpec{{Name: "mid", Gateways: []string{"g"}}, {Name: "far", Gateways: []string{"i"}}}, 1 - (1-p)*(1-p)},
		"an uplink":   {[]SegmentSpec{{Name: "lan", Gateways: []string{"g"}}}, p},
	} {
		s := scenario(record.Protocol_WEIGHTED, 1, 1, 2, 1, 1)
		s.Nodes = []Site{{Name: "a", Segment: "lan"}, {Name: "b", Segment: "far"}, machine("g", p/(1-p)), machine("h", p/(1-p)), machine("i", p/(1-p))}
		s.Nodes[4].Segment, s.Segments = "mid", c.segments
		got := solve(t, s, Options{})
		near(t, name+": write unavailability", got.Write.Unavailability, c.cut, 1e-12)
		near(t, name+": read unavailability", got.Read.Unavailability, 0, 0)
	}
}

func TestMajorityNeedsItsGrantors(t *testing.T) {
	const p = 0.1
	s := scenario(record.Protocol_DYNAMIC_GHOSTS, 1, 0, 0, 1, 1)
	s.Nodes = []Site{{Name: "a", Segment: "lan"}, {Name: "b", Segment: "lan"}, machine("x", p/(1-p)), machine("y", p/(1-p)), machine("z", p/(1-p))}
	s.Segments = []SegmentSpec{{Name: "lan", Grantors: []string{"x", "y", "z"}}}
	near(t, "unavailability", solve(t, s, Options{}).Write.Unavailability, 3*p*p*(1-p)+p*p*p, 1e-12)
	ideal, err := Ideal(t.Context(), s, Options{})
	if err != nil || ideal == nil || ideal.Write.Unavailability != 0 {
		t.Errorf("a trusted segment gives %+v, %v, although neither copy fails", ideal, err)
	}
}

func TestLastCopyResumesWithoutGrantors(t *testing.T) {
	s := scenario(record.Protocol_DYNAMIC_GHOSTS, 0.1, 0, 0, 1, 1)
	s.Nodes = append(s.Nodes, machine("c", 0.1))
	m, err := newModel(s)
	if err != nil {
		t.Fatal(err)
	}
	const a, b, c = 0, 1, 2
	var now state
	for i, step := range []struct {
		node     int
		writable bool
	}{
		{b, true},  // a and c prove it dead, and a is the block
		{c, false}, // a's incarnation lease lapses
		{a, false},
		{a, true}, // its new incarnation has no lease to lapse
		{c, true}, // now it takes one
		{c, false},
	} {
		if now = m.apply(now, event{toggle, step.node}); m.outcome(now).available[writes] != step.writable {
			t.Fatalf("after step %d, in %+v, writable is not %v", i, now, step.writable)
		}
	}
}

func TestCleanStopHandsOver(t *testing.T) {
	for _, protocol := range []record.Protocol{record.Protocol_DYNAMIC, record.Protocol_GHOSTS, record.Protocol_DYNAMIC_GHOSTS} {
		for abrupt, want := range map[bool]float64{false: 0, true: 0.1} {
			s := equalVotes(protocol, 1, 2)
			s.Nodes = []Site{{Name: "a", Maintenance: Maintenance{Every: 10, Lasts: 1, Abrupt: abrupt}}, {Name: "b"}}
			got := solve(t, s, Options{Years: 3})
			near(t, fmt.Sprint(protocol, " with abrupt ", abrupt), got.Write.Unavailability, want, 1e-4)
		}
	}
}

func TestSimulationAgreesWithChainUnderEveryProtocol(t *testing.T) {
	s := equalVotes(record.Protocol_WEIGHTED, 0.2, 4)
	s.Rules.Members[3].Witness, s.Nodes[3].Segment = true, "far"
	s.Segments = []SegmentSpec{{Name: "far", Gateways: []string{"c"}}}
	s.ProofTime, s.AccessEvery, s.ReadShare = 0.2, 0.5, 0.5
	exact, err := Compare(t.Context(), s, Options{})
	if err != nil || len(exact) != len(quorum.Protocols()) {
		t.Fatal(len(exact), err)
	}
	for _, a := range exact {
		if a.Refusal != nil || a.Result.Method != Chain {
			t.Fatalf("%v: %q, %v", a.Rules.Protocol, a.Result.Method, a.Refusal)
		}
		s.Rules = a.Rules
		got := solve(t, s, Options{Simulate: true, Years: 10})
		near(t, fmt.Sprint(a.Rules.Protocol, " reads"), got.Read.Unavailability, a.Result.Read.Unavailability, 2*got.Read.Margin)
		near(t, fmt.Sprint(a.Rules.Protocol, " writes"), got.Write.Unavailability, a.Result.Write.Unavailability, 2*got.Write.Margin)
	}
}

func TestConfidenceIntervalsCover(t *testing.T) {
	s := equalVotes(record.Protocol_WEIGHTED, 0.1, 3)
	for i := range s.Nodes {
		s.Nodes[i].Repair = Repair{RestartShare: 0.5, Restart: 0.2, Fixed: 0.8, Mean: 1}
	}
	want, covered := solve(t, s, Options{}).Write.Unavailability, 0
	for seed := range uint64(200) {
		if got := solve(t, s, Options{Simulate: true, Years: 2, Seed: seed}).Write; math.Abs(got.Unavailability-want) <= got.Margin {
			covered++
		}
	}
	near(t, "the number of 200 intervals that cover", float64(covered), 190, 8)
}

func TestSeedRepeats(t *testing.T) {
	s := equalVotes(record.Protocol_DYNAMIC, 0.2, 3)
	with := func(seed uint64) Result { return solve(t, s, Options{Simulate: true, Years: 1, Seed: seed}) }
	if first := with(1); first != with(1) || first == with(2) {
		t.Error("the result does not follow from the seed alone")
	}
}

func TestLargeLayouts(t *testing.T) {
	if got := solve(t, equalVotes(record.Protocol_DYNAMIC, 0.05, 9), Options{}); got.Method != Chain {
		t.Errorf("nine nodes were solved by %s", got.Method)
	}
	// With every node down half the time, a majority is up half the time.
	got := solve(t, equalVotes(record.Protocol_WEIGHTED, 1, 41), Options{})
	if near(t, "unavailability", got.Write.Unavailability, 0.5, 2*got.Write.Margin); got.Method != Simulation {
		t.Errorf("41 nodes were solved by %s", got.Method)
	}
	if _, err := Solve(t.Context(), equalVotes(record.Protocol_WEIGHTED, 1, 65), Options{}); err == nil || !strings.Contains(err.Error(), "65 nodes") {
		t.Errorf("65 nodes gave %v", err)
	}
}

func TestSimulationCanBeCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	o := Options{Simulate: true, Years: 30, Progress: func(float64) { cancel() }}
	if _, err := Solve(ctx, witnessed(0.1), o); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestCuts(t *testing.T) {
	read, write, err := FindCuts(scenario(record.Protocol_WEIGHTED, 0.1, 2, 3, 2, 1, 1))
	if got, want := fmt.Sprint(read.Sets, write.Sets, err), "[[a b] [a c]] [[a] [b c]] <nil>"; got != want {
		t.Errorf("weighted: got %s, want %s", got, want)
	}
	_, write, err = FindCuts(equalVotes(record.Protocol_DYNAMIC, 0.1, 5))
	if err != nil || len(write.Sets) != 10 || len(write.Sets[0]) != 3 || len(write.InTurn) != 4 {
		t.Errorf("dynamic: got %+v, %v, want any three together, or four in turn", write, err)
	}
	_, write, err = FindCuts(equalVotes(record.Protocol_WEIGHTED, 0.1, 41))
	if err != nil || len(write.Sets) != 1 || len(write.Sets[0]) != 21 || write.Searched == 0 {
		t.Errorf("41 nodes: got %+v, %v, want one set of 21 from a search that stopped early", write, err)
	}
}

func TestCurvesFollowTheRatio(t *testing.T) {
	s, ratios := witnessed(0.5), []float64{0.001, 0.03, 0.2}
	curves, err := Curves(t.Context(), s, []*record.Rules{s.Rules, equalVotes(record.Protocol_WEIGHTED, 1, 1).Rules}, ratios, Options{})
	if err != nil {
		t.Fatal(err)
	}
	for i, rho := range ratios {
		near(t, "with a witness", 1-curves[0][i].Write.Unavailability, witnessBound(rho), 1e-12)
		near(t, "one copy", 1-curves[1][i].Write.Unavailability, 1/(1+rho), 1e-12)
	}
}

func TestSuggest(t *testing.T) {
	for name, c := range map[string]struct {
		ratios []float64
		copies int
		reads  float64
		want   string
	}{
		"a mix takes majorities":               {[]float64{0.01, 0.01, 0.01}, 3, 0.5, "a=1 b=1 c=1 r=2 w=2"},
		"reads alone take any one copy":        {[]float64{0.01, 0.01, 0.01}, 3, 1, "a=1 b=1 c=1 r=1 w=3"},
		"the worst node is the witness":        {[]float64{0.02, 0.01, 0.01}, 2, 0.5, "b=1 c=1 a=1w r=2 w=2"},
		"a node far better than the rest wins": {[]float64{0.3, 0.0001, 0.3}, 2, 0, "b=2 a=1 r=2 w=2"},
	} {
		s := equalVotes(record.Protocol_WEIGHTED, 1, len(c.ratios))
		for i, rho := range c.ratios {
			s.Nodes[i] = machine(s.Nodes[i].Name, rho)
		}
		s.ReadShare = c.reads
		got, err := Suggest(t.Context(), s, c.copies, Options{})
		if err != nil {
			t.Fatal(err)
		}
		text := ""
		for _, m := range got.Rules.Members {
			text += fmt.Sprintf("%s=%d%s ", m.Node, m.Votes, map[bool]string{true: "w"}[m.Witness])
		}
		if text += fmt.Sprintf("r=%d w=%d", got.Rules.R, got.Rules.W); text != c.want || !got.Exhaustive {
			t.Errorf("%s: got %s (exhaustive: %v), want %s", name, text, got.Exhaustive, c.want)
		}
	}
}
