package markov

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

// MaxReached is the most states that Reached takes, since its work is cubic.
const MaxReached = 500

// Reached returns the chance that a chain of n states, started in state 0, has come to the last by some time. No transition
// may leave that.
//
// It squares the transition matrix of a short time again and again. Nothing is subtracted that is nearly as large, so a chance
// of 1e-20 comes out right although rates differ by many powers of ten.
func Reached(n int, transitions []Transition, time float64) float64 {
	leaving := make([]float64, n)
	for _, t := range transitions {
		leaving[t.From] += t.Rate
	}
	fastest := 2 * floats.Max(leaving)
	if fastest*time == 0 {
		return 0
	}
	// With this matrix of one jump, the number of jumps in a time is Poisson's.
	jump := mat.NewDense(n, n, nil)
	for i, rate := range leaving {
		jump.Set(i, i, 1-rate/fastest)
	}
	for _, t := range transitions {
		jump.Set(t.From, t.To, jump.At(t.From, t.To)+t.Rate/fastest)
	}
	// The squarings also let a history have more jumps than there are terms.
	const terms, leastSquarings = 5, 10
	squarings := max(0, int(math.Ceil(math.Log2(fastest*time)))) + leastSquarings
	jumps := math.Ldexp(fastest*time, -squarings)
	p, term, next := mat.NewDense(n, n, nil), mat.NewDense(n, n, nil), mat.NewDense(n, n, nil)
	for i := range n {
		term.Set(i, i, 1)
	}
	for k := 1.0; k <= terms; k++ {
		p.Add(p, term)
		next.Mul(term, jump)
		term.Scale(jumps/k, next)
	}
	for range squarings {
		for i := range n { // or rounding would double with each squaring
			floats.Scale(1/floats.Sum(p.RawRowView(i)), p.RawRowView(i))
		}
		next.Mul(p, p)
		p, next = next, p
	}
	return min(1, p.At(0, n-1))
}
