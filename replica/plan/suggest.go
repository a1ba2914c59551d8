package plan

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sort"

	"votefs/replica/quorum"
	"votefs/store/record"
)

const (
	searchBudget = 2_000_000
	// MaxSearchVotes is the most that Suggest gives one node.
	MaxSearchVotes = 4
	// Layouts whose unavailabilities differ by less than this share are as good as each other.
	indifference = 0.01
)

// Suggestion is the best layout that a search found.
type Suggestion struct {
	Rules      *record.Rules
	Tried      int
	Exhaustive bool // it tried every layout of up to MaxSearchVotes votes a node
}

// candidate gives each node its votes, negative for a witness, in a form that can be a map key.
type candidate struct {
	votes [maxNodes]int8
	w     uint32
}

type trial struct {
	candidate
	rules              *record.Rules
	blocked, latencyMs float64 // over the mix of reads and writes
}

// ruleSearch goes best first, so that a large one which must stop early has spent its time well.
type ruleSearch struct {
	Scenario
	hosts    []string // the most dependable first, which is also their rank
	copies   int
	seen     map[candidate]bool
	frontier []trial
	trials   []trial
	work     int
	skipped  bool // some layout was too large to score
}

// Suggest searches for the votes, witnesses and quorums with which the fewest accesses are blocked,
// given the number of copies. It keeps the scenario's protocol, min-copies and weak representatives,
// and may use any node but a router. Among equals it prefers lower latency, then fewer voters and votes.
//
// It scores layouts exactly, with repairs and maintenance smoothed into exponential times.
func Suggest(ctx context.Context, s Scenario, copies int, o Options) (Suggestion, error) {
	if _, err := newModel(s); err != nil {
		return Suggestion{}, err
	}
	h := newSearch(s, copies)
	switch least := quorum.MinCopies(s.Rules); {
	case len(h.hosts) > maxNodes:
		return Suggestion{}, fmt.Errorf("%d nodes are too many to search: describe %d at most", len(h.hosts), maxNodes)
	case copies > len(h.hosts):
		return Suggestion{}, fmt.Errorf("%d copies need %[1]d nodes, and there are %d: ask for fewer, or add nodes", copies, len(h.hosts))
	case copies < least:
		return Suggestion{}, fmt.Errorf("a write needs %d of the copies, so %d cannot do: ask for %[1]d or more", least, copies)
	}
	for next := h.seeds(); h.work < searchBudget; {
		for _, c := range next {
			h.try(c)
			o.report(min(1, float64(h.work)/searchBudget))
			if ctx.Err() != nil {
				return Suggestion{}, ctx.Err()
			}
		}
		if len(h.frontier) == 0 {
			break
		}
		next, h.frontier = h.neighbours(h.frontier[0].candidate), h.frontier[1:]
	}
	if len(h.trials) == 0 {
		return Suggestion{}, fmt.Errorf("%d copies under %s have too many states to search: ask for fewer, or try layouts one at a time",
			copies, quorum.Name(s.Rules.Protocol))
	}
	best := h.best().rules
	for _, m := range s.Rules.Members {
		if m.Votes == 0 && best.Member(m.Node) == nil {
			best.Members = append(best.Members, m)
		}
	}
	return Suggestion{Rules: best, Tried: len(h.trials), Exhaustive: h.work < searchBudget && !h.skipped}, nil
}

func newSearch(s Scenario, copies int) *ruleSearch {
	h := &ruleSearch{Scenario: s, copies: copies, seen: map[candidate]bool{}}
	h.Nodes = nil
	for _, n := range s.Nodes {
		h.Nodes = append(h.Nodes, n.smoothed())
		if !n.Router {
			h.hosts = append(h.hosts, n.Name)
		}
	}
	ratio := func(n *Site) Hours {
		if n.MTTF == 0 {
			return 0
		}
		return n.Repair.Mean / n.MTTF
	}
	slices.SortStableFunc(h.hosts, func(a, b string) int {
		return cmp.Or(cmp.Compare(ratio(h.Node(a)), ratio(h.Node(b))), cmp.Compare(h.Node(a).LatencyMs, h.Node(b).LatencyMs))
	})
	return h
}

// seeds have one vote each, or two for the first to break ties, and few witnesses before many.
func (h *ruleSearch) seeds() (seeds []candidate) {
	var c candidate
	for i := range min(len(h.hosts), 2*h.copies) {
		c.votes[i] = 1
		if i >= h.copies {
			c.votes[i] = -1
		}
		if i >= h.copies-1 {
			tilted := c
			tilted.votes[0] = 2
			seeds = append(seeds, c.withMajority(), tilted.withMajority())
		}
	}
	return seeds
}

func (c candidate) total() (total uint32) {
	for _, v := range c.votes {
		total += uint32(max(v, -v))
	}
	return total
}

func (c candidate) withMajority() candidate {
	c.w = c.total()/2 + 1
	return c
}

// neighbours differ in w, in one node's votes, or by two nodes changing places. All have as many copies.
func (h *ruleSearch) neighbours(c candidate) (next []candidate) {
	for w := c.total()/2 + 1; w <= c.total() && !quorum.HasBlock(h.Rules); w++ {
		next = append(next, candidate{c.votes, w})
	}
	for i := range h.hosts {
		for v := int8(-MaxSearchVotes); v <= MaxSearchVotes; v++ {
			if changed := c; (v > 0) == (c.votes[i] > 0) {
				changed.votes[i] = v
				next = append(next, changed.withMajority())
			}
		}
		for j := range i {
			swapped := c
			swapped.votes[i], swapped.votes[j] = c.votes[j], c.votes[i]
			next = append(next, swapped)
		}
	}
	return next
}

func (h *ruleSearch) try(c candidate) {
	if h.seen[c] || h.work >= searchBudget {
		return
	}
	h.seen[c] = true
	s := h.Scenario
	s.Rules = &record.Rules{Protocol: h.Rules.Protocol, MinCopies: h.Rules.MinCopies}
	for i, name := range h.hosts {
		if v := c.votes[i]; v != 0 {
			s.Rules.Members = append(s.Rules.Members, &record.Member{Node: name, Votes: uint32(max(v, -v)), Witness: v < 0, Segment: h.Node(name).Segment})
		}
	}
	h.work += 10 * len(h.Nodes)
	if !setQuorums(s.Rules, c.w) {
		return
	}
	m, err := newModel(s)
	if err != nil {
		return // such as a voter in a segment whose proof cannot work
	}
	result, ok := (&solver{graph: newGraph(m)}).exact(searchBudget / 4)
	h.work += m.work
	if !ok {
		h.skipped = true
		return
	}
	mix := func(read, write float64) float64 { return h.ReadShare*read + (1-h.ReadShare)*write }
	t := trial{c, s.Rules, mix(result.Read.Unavailability, result.Write.Unavailability), mix(result.Read.AllUpLatencyMs, result.Write.AllUpLatencyMs)}
	h.trials = append(h.trials, t)
	at := sort.Search(len(h.frontier), func(i int) bool { return h.frontier[i].blocked > t.blocked })
	h.frontier = slices.Insert(h.frontier, at, t)
}

func (h *ruleSearch) best() trial {
	byBlocked := func(a, b trial) int { return cmp.Compare(a.blocked, b.blocked) }
	least := slices.MinFunc(h.trials, byBlocked).blocked
	equals := slices.DeleteFunc(slices.Clone(h.trials), func(t trial) bool { return t.blocked > least*(1+indifference) })
	return slices.MinFunc(equals, func(a, b trial) int {
		return cmp.Or(cmp.Compare(a.latencyMs, b.latencyMs), cmp.Compare(len(a.rules.Members), len(b.rules.Members)), cmp.Compare(a.total(), b.total()))
	})
}
