package markov

import (
	"math"
	"testing"
)

// In a queue that fills at half the rate at which it drains, each state is half as likely as the last.
func TestRareStatesAreRightInRelativeTerms(t *testing.T) {
	for _, n := range []int{2, 100, maxDense + 50} {
		var transitions []Transition
		for i := 1; i < n; i++ {
			transitions = append(transitions, Transition{i - 1, i, 1}, Transition{i, i - 1, 2})
		}
		p, _, ok := Steady(n, transitions)
		if !ok {
			t.Fatalf("%d states did not converge", n)
		}
		for i := range p {
			if want := math.Ldexp(1, -i-1) / (1 - math.Ldexp(1, -n)); !(math.Abs(p[i]/want-1) < 1e-8) {
				t.Fatalf("state %d of %d has %g, want %g", i, n, p[i], want)
			}
		}
	}
}

func TestPeriodicChain(t *testing.T) {
	// State 0 leads to all the others, and they only back to it.
	const n = maxDense + 1
	var transitions []Transition
	for i := 1; i < n; i++ {
		transitions = append(transitions, Transition{0, i, 1}, Transition{i, 0, 1})
	}
	p, _, ok := Steady(n, transitions)
	if !ok || math.Abs(p[0]*n-1) > 1e-10 || math.Abs(p[n-1]*n-1) > 1e-10 {
		t.Fatalf("converged: %v, with %g and %g, want %g", ok, p[0], p[n-1], 1.0/n)
	}
}
