package sim

import (
	"maps"
	"slices"
	"time"
)

// pair is the two ends of a link or a connection.
type pair = [2]string

// route stands for what package membership does below the protocol. A connection needs its links to
// work both ways, and one that dies is made again through any chain of running nodes.
type route struct {
	hops []string  // both ends included; nil if there is no way
	from time.Time // when the connection is made, or was lost
}

func ordered(a, b string) pair { return pair{min(a, b), max(a, b)} }

// open reports whether a message gets through now. It needs n.mu.
func (n *network) open(from, to string) bool {
	if n.routes == nil {
		return !n.cuts[pair{from, to}]
	}
	r := n.routes[ordered(from, to)]
	return r != nil && r.hops != nil && !time.Now().Before(r.from)
}

// connection returns what a stream between two nodes runs over. The stream breaks when that is replaced.
func (n *network) connection(a, b string) *route {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.routes[ordered(a, b)]
}

// linked needs n.mu.
func (n *network) linked(a, b string) bool {
	return !n.cuts[pair{a, b}] && !n.cuts[pair{b, a}] && !n.dark[a] && !n.dark[b]
}

// runs needs n.mu.
func (n *network) runs(name string) bool {
	p := n.processes[name]
	return p != nil && p.alive.Err() == nil
}

// shortest returns the shortest chain of links between two nodes, or nil. It needs n.mu.
func (n *network) shortest(from, to string) []string {
	names, seen := slices.Sorted(maps.Keys(n.processes)), map[string]bool{from: true}
	for chains := [][]string{{from}}; len(chains) > 0; chains = chains[1:] {
		chain := chains[0]
		last := chain[len(chain)-1]
		if last == to {
			return chain
		}
		for _, next := range names {
			if !seen[next] && n.linked(last, next) && (next == to || n.runs(next)) {
				seen[next] = true
				chains = append(chains, append(slices.Clone(chain), next))
			}
		}
	}
	return nil
}

// intact needs n.mu.
func (n *network) intact(hops []string) bool {
	for i := 1; i < len(hops); i++ {
		if !n.linked(hops[i-1], hops[i]) || i > 1 && !n.runs(hops[i-1]) {
			return false
		}
	}
	return hops != nil
}

// reroute must follow every change of the links or of who runs. It needs n.mu.
func (n *network) reroute() {
	if n.routes == nil {
		return
	}
	for a := range n.processes {
		for b := range n.processes {
			if a >= b {
				continue
			}
			old, hops := n.routes[pair{a, b}], n.shortest(a, b)
			switch {
			case old != nil && slices.Equal(old.hops, hops):
			case len(hops) <= 2:
				n.routes[pair{a, b}] = &route{hops, time.Now()}
			case old == nil || !n.intact(old.hops):
				n.routes[pair{a, b}] = &route{hops, time.Now().Add(n.dice.within(n.relayTime))}
			}
		}
	}
}

// reaches reports whether two nodes run and a chain of links joins them, whether or not they have
// found it yet.
func (n *network) reaches(a, b string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.runs(a) && n.runs(b) && n.shortest(a, b) != nil
}

// apartSince returns when the last chain between two nodes was cut, or the zero time if there is one.
func (n *network) apartSince(a, b string) time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	if r := n.routes[ordered(a, b)]; r != nil && r.hops == nil {
		return r.from
	}
	return time.Time{}
}

// refuses reports whether a connection from one node to another would be refused.
func (n *network) refuses(from, to string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.linked(from, to) && !n.runs(to)
}

// anchored reports whether all of a side reach the anchor.
func (n *network) anchored(s side) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !slices.ContainsFunc(s, func(name string) bool { return !n.linked(name, anchor) })
}
