// Package markov finds the steady state of a continuous-time Markov chain.
package markov

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

const (
	// Elimination is cubic, and above this size sweeps alone are quicker.
	maxDense = 300
	// A chain that needs more multiplications than this mixes too slowly to wait for.
	maxSteps = 500_000_000
	// Sweeps end when no probability moves by more than this share of itself.
	tolerance = 1e-13
	// Keeping some of the old value stops a periodic chain from making the sweeps cycle.
	inertia = 0.05
)

// Transition leads from one state to another, at a rate.
type Transition struct {
	From, To int
	Rate     float64
}

// Steady returns the share of time spent in each of n states, and about how many multiplications that
// took. Every state must lead to state 0. It gives up on a chain that does not converge.
//
// Elimination leaves an absolute error near 1e-16, which would swamp the rare states that outages are
// made of. Gauss-Seidel sweeps never subtract, so they get each of those right in relative terms.
func Steady(n int, transitions []Transition) (p []float64, steps int, ok bool) {
	if n == 1 {
		return []float64{1}, 0, true
	}
	leaving, arriving := make([]float64, n), make([][]Transition, n)
	for _, t := range transitions {
		if t.From != t.To {
			leaving[t.From] += t.Rate
			arriving[t.To] = append(arriving[t.To], t)
		}
	}
	if n <= maxDense {
		p, steps = eliminate(leaving, arriving), n*n*n/3
	}
	if p == nil {
		p = make([]float64, n)
		p[0] = 1
	}
	for ; steps < maxSteps && !ok; steps += len(transitions) + n {
		ok = sweep(p, leaving, arriving)
	}
	return p, steps, ok
}

// eliminate solves the balance equations, with the first replaced by the sum of all being 1.
func eliminate(leaving []float64, arriving [][]Transition) []float64 {
	n := len(leaving)
	a, b := mat.NewDense(n, n, nil), mat.NewVecDense(n, nil)
	b.SetVec(0, 1)
	floats.AddConst(1, a.RawRowView(0))
	for i := 1; i < n; i++ {
		row := a.RawRowView(i)
		row[i] = -1
		for _, t := range arriving[i] {
			row[t.From] += t.Rate / leaving[i]
		}
	}
	var x mat.VecDense
	if x.SolveVec(a, b) != nil {
		return nil
	}
	p := make([]float64, n)
	for i := range p {
		p[i] = max(0, x.AtVec(i))
	}
	return p
}

// sweep balances each state against its neighbours in turn, and reports whether they all were already.
func sweep(p, leaving []float64, arriving [][]Transition) (steady bool) {
	steady = true
	for i := range p {
		flow := 0.0
		for _, t := range arriving[i] {
			flow += p[t.From] * t.Rate
		}
		balanced := flow / leaving[i]
		steady = steady && math.Abs(balanced-p[i]) <= tolerance*balanced+1e-300
		p[i] = inertia*p[i] + (1-inertia)*balanced
	}
	floats.Scale(1/floats.Sum(p), p)
	return steady
}
