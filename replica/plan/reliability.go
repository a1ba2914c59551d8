package plan

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"

	"votefs/replica/plan/markov"
)

// Reliability is about the first outage of writes, from a moment when every node is up (witnesses 4.1).
type Reliability struct {
	Over      Hours
	Risk      float64 // the chance that it comes within Over
	MTTF      Hours   // the mean time until it comes, or 0 if it never does or a simulation saw none
	Method    Method
	Histories int // that were simulated through Over
}

// Rely predicts a scenario's reliability over some time.
func Rely(ctx context.Context, s Scenario, over Hours, o Options) (Reliability, error) {
	m, err := newModel(s)
	if err != nil {
		return Reliability{}, err
	}
	g, r := newGraph(m), Reliability{Over: over, Method: Chain}
	markovian := !slices.ContainsFunc(s.Nodes, func(n Site) bool { return n.Maintenance.Every > 0 || n.MTTF > 0 && !n.Repair.exponential() })
	if markovian && (!o.Simulate || m.fallible == 0) {
		if n, transitions, ok := g.untilOutage(o.exactBudget()); ok {
			if r.MTTF, ok = meanTimeToLast(n, transitions); ok {
				r.Risk = markov.Reached(n, transitions, float64(over))
				return r, nil
			}
		}
	}
	return g.simulateReliability(ctx, over, o)
}

// untilOutage returns the chain of the states that come before any outage, and one more for all that follows.
func (g *graph) untilOutage(budget int) (n int, transitions []markov.Transition, ok bool) {
	const outage = -1
	found := []*vertex{g.at(state{})}
	number := map[*vertex]int{found[0]: 0}
	for from := 0; from < len(found); from++ {
		if len(found) >= markov.MaxReached || g.work > budget {
			return 0, nil, false
		}
		for e, next := range g.moves(found[from]) {
			to, known := number[next]
			if !next.available[writes] {
				to = outage
			} else if !known {
				to, number[next], found = len(found), len(found), append(found, next)
			}
			transitions = append(transitions, markov.Transition{From: from, To: to, Rate: g.rate(found[from].state, e)})
		}
	}
	for i := range transitions {
		if transitions[i].To == outage {
			transitions[i].To = len(found)
		}
	}
	return len(found) + 1, transitions, true
}

// meanTimeToLast starts the chain afresh whenever it would come to its last state, and finds how often that is.
func meanTimeToLast(n int, transitions []markov.Transition) (Hours, bool) {
	renewed := slices.Clone(transitions)
	for i := range renewed {
		renewed[i].To %= n - 1
	}
	shares, _, ok := markov.Steady(n-1, renewed)
	var rate float64
	for _, t := range transitions {
		if ok && t.To == n-1 {
			rate += shares[t.From] * t.Rate
		}
	}
	if rate == 0 {
		return 0, ok
	}
	return Hours(1 / rate), ok
}

// simulateReliability spends half of its work on histories that end with the interval, and half on those that end with an outage.
func (g *graph) simulateReliability(ctx context.Context, over Hours, o Options) (Reliability, error) {
	r, seeds := Reliability{Over: over, Method: Simulation}, rand.New(rand.NewPCG(o.Seed, 1))
	run := func(end Hours) (histories int, total tally) {
		for limit := g.work + o.simulationBudget()/2; g.work < limit && ctx.Err() == nil; {
			s, t := newSimulation(g, seeds.Uint64()), tally{}
			// Only a history that may go on for ever is cut short: to drop the long ones would bias the others.
			for s.now < end && t.outages[writes] == 0 && s.spent() < limit+o.simulationBudget() && ctx.Err() == nil {
				s.step(&t, end)
			}
			if s.now >= end || t.outages[writes] > 0 {
				histories++
			}
			total.add(t)
			g.work = s.spent() + 1
		}
		return histories, total
	}
	histories, within := run(over)
	o.report(0.5)
	_, all := run(never / 2)
	if outages := all.outages[writes]; outages > 0 {
		r.MTTF = Hours(all.hours / outages)
	}
	if r.Histories = histories; histories > 0 {
		r.Risk = within.outages[writes] / float64(histories)
	} else if r.MTTF > 0 { // the interval is so long that outages come as Poisson's do
		r.Risk = -math.Expm1(-float64(over / r.MTTF))
	}
	return r, ctx.Err()
}
