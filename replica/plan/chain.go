package plan

import (
	"iter"

	"votefs/replica/plan/markov"
)

// moves yields what can happen in v when all times are exponential, and the state that it leads to.
func (g *graph) moves(v *vertex) iter.Seq2[event, *vertex] {
	return func(yield func(event, *vertex) bool) {
		for i := range g.fallible.all() {
			if e := (event{toggle, i}); !yield(e, g.after(v, e)) {
				return
			}
		}
		for _, e := range g.pending(v) {
			if !yield(e, g.after(v, e)) {
				return
			}
		}
	}
}

// explore returns every state that can be reached, by id, or nil if the work so far passes the budget.
// It must be the first use of the graph.
func (g *graph) explore(budget int) []*vertex {
	if n := g.fallible.size(); n > 30 || n<<n > budget {
		return nil
	}
	found := []*vertex{g.at(state{})}
	for i := 0; i < len(found); i++ {
		if g.work > budget {
			return nil
		}
		known := len(g.vertices)
		for _, next := range g.moves(found[i]) {
			if next.id >= known {
				found = append(found, make([]*vertex, max(0, next.id+1-len(found)))...)
				found[next.id] = next
			}
		}
	}
	return found
}

// solveChain finds the steady state of the Markov chain over all the states that explore found.
func (g *graph) solveChain(states []*vertex) (t tally, ok bool) {
	var transitions []markov.Transition
	for _, v := range states {
		for e, next := range g.moves(v) {
			transitions = append(transitions, markov.Transition{From: v.id, To: next.id, Rate: g.rate(v.state, e)})
		}
	}
	probabilities, steps, ok := markov.Steady(len(states), transitions)
	g.work += steps / 500
	if !ok {
		return t, false
	}
	for _, v := range states {
		t.stay(v.outcome, probabilities[v.id])
	}
	for _, move := range transitions {
		t.move(states[move.From].outcome, states[move.To].outcome, probabilities[move.From]*move.Rate)
	}
	return t, true
}
