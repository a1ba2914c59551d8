package plan

import (
	"context"
	"slices"
)

// Method is how a result was found.
type Method string

// The first two are exact.
const (
	Enumeration Method = "enumeration"
	Chain       Method = "markov-chain"
	Simulation  Method = "simulation"
)

// Options say how to solve. With the zero value, the method is exact if it can be.
type Options struct {
	Simulate bool    // even if an exact method would do
	Years    float64 // to simulate; 0 for what a few seconds allow
	Seed     uint64
	Progress func(done float64) // called with a share from 0 to 1 during long work; may be nil

	sharers int // how many solutions share the budgets
}

func (o Options) report(done float64) {
	if o.Progress != nil {
		o.Progress(done)
	}
}

// part returns the options for the i-th of n solutions that the user waits for together.
func (o Options) part(i, n int) Options {
	part := o
	part.Progress = func(done float64) { o.report((float64(i) + done) / float64(n)) }
	part.sharers = max(1, o.sharers) * n
	return part
}

// budget returns the work that one solution may do. Budgets keep an answer to a few seconds.
func (o Options) budget(alone, together int) int { return min(alone, together/max(1, o.sharers)) }

func (o Options) exactBudget() int      { return o.budget(2_000_000, 7_000_000) }
func (o Options) simulationBudget() int { return o.budget(1_500_000, 2_500_000) }

// Result is the prediction for one scenario.
type Result struct {
	Read, Write Availability
	Method      Method
	States      int     // that an exact method weighed
	Years       float64 // that were simulated
}

// Availability is the prediction for reads or for writes.
type Availability struct {
	Unavailability float64 // the share of time
	Margin         float64 // half of its 95% confidence interval, in a simulation
	OutagesSeen    int     // in a simulation
	OutagesPerYear float64
	MeanOutage     Hours
	LatencyMs      float64 // the mean while available
	AllUpLatencyMs float64
}

// Solve predicts how available a scenario is.
func Solve(ctx context.Context, s Scenario, o Options) (Result, error) {
	m, err := newModel(s)
	if err != nil {
		return Result{}, err
	}
	return (&solver{graph: newGraph(m)}).solve(ctx, o)
}

// solver keeps what does not depend on the rates from one solution to the next.
type solver struct {
	*graph
	explored bool
	states   []*vertex // nil if there are too many
}

func (s *solver) prepare(budget int) {
	if !s.explored {
		s.explored, s.states = true, s.explore(budget)
	}
}

func (s *solver) solve(ctx context.Context, o Options) (Result, error) {
	if err := ctx.Err(); err != nil {
		return Result{}, err
	}
	// With nothing that can fail, a simulation would have no events to go by.
	if !o.Simulate || s.fallible == 0 {
		if result, ok := s.exact(o.exactBudget()); ok {
			o.report(1)
			return result, nil
		}
	}
	t, margins, err := s.simulate(ctx, o, o.simulationBudget())
	if err != nil {
		return Result{}, err
	}
	result := s.result(t, Simulation, 0)
	result.Years = t.hours / float64(Year)
	result.Read.Margin, result.Read.OutagesSeen = margins[reads], int(t.outages[reads])
	result.Write.Margin, result.Write.OutagesSeen = margins[writes], int(t.outages[writes])
	return result, nil
}

// exact gives up if some time is not exponential and matters, or if the states are too many.
func (s *solver) exact(budget int) (Result, bool) {
	switch {
	case slices.ContainsFunc(s.Nodes, func(n Site) bool { return n.Maintenance.Every > 0 }):
	case s.memoryless():
		if t, ok := s.enumerate(budget); ok {
			return s.result(t, Enumeration, 1<<s.fallible.size()), true
		}
	case !slices.ContainsFunc(s.Nodes, func(n Site) bool { return n.MTTF > 0 && !n.Repair.exponential() }):
		s.prepare(budget)
		if s.states == nil {
			break
		}
		if t, ok := s.solveChain(s.states); ok {
			return s.result(t, Chain, len(s.states)), true
		}
		s.states = nil // a simulation adds to the graph
	}
	return Result{}, false
}

func (m *model) result(t tally, method Method, states int) Result {
	allUp := m.outcome(state{})
	service := func(i int) Availability {
		s := Availability{
			Unavailability: t.downHours[i] / t.hours,
			OutagesPerYear: t.outages[i] / t.hours * float64(Year),
			AllUpLatencyMs: allUp.latencyMs[i],
		}
		if t.outages[i] > 0 {
			s.MeanOutage = Hours(t.downHours[i] / t.outages[i])
		}
		if up := t.hours - t.downHours[i]; up > 0 {
			s.LatencyMs = t.msHours[i] / up
		}
		return s
	}
	return Result{Read: service(reads), Write: service(writes), Method: method, States: states}
}
