package plan

import "votefs/replica/quorum"

// event is something that happens to one node, or an access.
type event struct {
	kind kind
	node int
}

type kind int

const (
	toggle    kind = iota // the node crashes if it is up, and restarts if it is down
	stop                  // it stops cleanly
	haunt                 // its death is proven, or if it was, its ghost is lost
	nodeKinds             // how many kinds concern a node
	read
	write
)

// graph holds the states reached so far, and where each event led from them. Asking the voting code is
// the costly part of every method, and this does it once for each state and event, whatever the rates.
type graph struct {
	*model
	vertices map[state]*vertex
}

type vertex struct {
	state
	outcome
	id       int // in order of discovery
	next     []*vertex
	fleeting []event
	listed   bool // fleeting is filled in
}

func newGraph(m *model) *graph { return &graph{model: m, vertices: map[state]*vertex{}} }

func (g *graph) at(s state) *vertex {
	v := g.vertices[s]
	if v == nil {
		v = &vertex{state: s, outcome: g.outcome(s), id: len(g.vertices)}
		g.vertices[s] = v
	}
	return v
}

func (g *graph) after(v *vertex, e event) *vertex {
	slots := int(nodeKinds) * len(g.Nodes)
	slot := int(e.kind)*len(g.Nodes) + e.node
	if e.kind > nodeKinds {
		slot = slots + int(e.kind-read)
	}
	if v.next == nil {
		v.next = make([]*vertex, slots+2)
	}
	if v.next[slot] == nil {
		v.next[slot] = g.at(g.apply(v.state, e))
	}
	return v.next[slot]
}

func (m *model) apply(s state, e event) state {
	switch node := only(e.node); {
	case e.kind == toggle && s.down&node != 0:
		return m.restart(s, node)
	case e.kind == toggle:
		return m.crash(s, node)
	case e.kind == stop:
		return m.stop(s, node)
	case e.kind == haunt:
		s.proven ^= node
		return m.settle(s, occasion{})
	}
	return m.settle(s, occasion{accessed: true, written: e.kind == write})
}

// pending returns the events other than failures and repairs that would change v. They all come after
// exponential times, so those that change nothing need never be drawn.
func (g *graph) pending(v *vertex) []event {
	if v.listed {
		return v.fleeting
	}
	v.listed = true
	if g.proofs && g.ProofTime > 0 {
		nodes := g.unproven(v.state)
		if quorum.HasGhosts(g.Rules) {
			nodes |= v.proven & g.fallible
		}
		for i := range nodes.all() {
			v.fleeting = append(v.fleeting, event{haunt, i})
		}
	}
	if g.AccessEvery > 0 && v.available[writes] {
		for _, e := range []event{{kind: read}, {kind: write}} {
			if g.rate(v.state, e) > 0 && g.after(v, e) != v {
				v.fleeting = append(v.fleeting, e)
			}
		}
	}
	return v.fleeting
}

// rate returns how often e happens in s, per hour. A ghost fails as often as its node did (ghosts 3).
func (m *model) rate(s state, e event) float64 {
	switch n := &m.Nodes[e.node]; {
	case e.kind == read:
		return m.ReadShare / float64(m.AccessEvery)
	case e.kind == write:
		return (1 - m.ReadShare) / float64(m.AccessEvery)
	case e.kind == haunt && !s.proven.has(e.node):
		return 1 / float64(m.ProofTime)
	case e.kind == toggle && s.down.has(e.node):
		return 1 / float64(n.Repair.Average())
	case n.MTTF > 0:
		return 1 / float64(n.MTTF)
	}
	return 0
}
