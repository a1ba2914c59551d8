package sim

import (
	"maps"
	"slices"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// side is the names of running nodes that reach each other, directly or through one another.
type side []string

func (s side) has(name string) bool { return slices.Contains(s, name) }

// forecast says which side of a fault must be served. It is written from docs/guide/protocols.md, and shares
// no code with package quorum. Where the outcome depends on timing or on choices that are the
// product's to make, it demands nothing.
type forecast struct {
	rules    *record.Rules
	segments map[string]string // of every node
	proof    quorum.ProofKind
	fences   bool // the fence command works

	// settled says that all was well until the latest fault. Otherwise the majority block could be any
	// of the voters, and any of them could be comatose.
	settled bool
	block   []*record.Member
	serving side            // before the latest fault
	dead    map[string]bool // proven so
	stopped map[string]bool // cleanly
}

func voters(rules *record.Rules) []*record.Member {
	return where(rules.Members, func(m *record.Member) bool { return m.Votes > 0 })
}

func where[T any](all []T, is func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(all), func(each T) bool { return !is(each) })
}

func votes(members []*record.Member) (sum uint32) {
	for _, m := range members {
		sum += m.Votes
	}
	return sum
}

func (f *forecast) static() bool {
	return f.rules.Protocol == record.Protocol_WEIGHTED || f.rules.Protocol == record.Protocol_GHOSTS
}

func (f *forecast) enoughCopies(members []*record.Member) bool {
	return len(where(members, func(m *record.Member) bool { return !m.Witness })) >= max(1, int(f.rules.MinCopies))
}

// serves reports whether a side has a quorum, given whether it may fence and whether it reaches the anchor.
func (f *forecast) serves(s side, fencing, anchored bool) bool {
	here := where(f.block, func(m *record.Member) bool { return s.has(m.Node) })
	dead := where(f.block, func(m *record.Member) bool { return !s.has(m.Node) && f.provesDead(s, m.Node, fencing) })
	total := votes(f.block)
	most := func(counted []*record.Member) bool {
		return 2*votes(counted) > total || 2*votes(counted) == total && slices.Contains(counted, f.block[0]) && s.has(f.block[0].Node)
	}
	switch protocol := f.rules.Protocol; {
	case !f.enoughCopies(here):
		return false
	case protocol == record.Protocol_WEIGHTED:
		return votes(here) >= max(f.rules.R, f.rules.W)
	case f.proof == quorum.ProofTrusted && !anchored && protocol != record.Protocol_DYNAMIC && protocol != record.Protocol_OPTIMISTIC:
		return false
	case len(here) == len(f.block):
		return true
	case !f.settled:
		return false
	case protocol == record.Protocol_DYNAMIC, protocol == record.Protocol_OPTIMISTIC:
		return most(here)
	case slices.ContainsFunc(here, func(m *record.Member) bool { return !f.keepsLease(s, m.Node) }):
		return false
	case protocol == record.Protocol_GHOSTS:
		return votes(here) >= f.rules.R && votes(here)+votes(dead) >= f.rules.W
	case protocol == record.Protocol_DYNAMIC_GHOSTS:
		return 2*votes(here) >= total && 2*(votes(here)+votes(dead)) > total
	}
	// Topological: a segment counts in full if somebody in it answers and nobody is merely silent.
	return most(where(f.block, func(m *record.Member) bool {
		neighbour := func(o *record.Member) bool { return o.Segment == m.Segment }
		return slices.ContainsFunc(here, neighbour) && len(where(here, neighbour))+len(where(dead, neighbour)) == len(where(f.block, neighbour))
	}))
}

// neighbours returns those of some nodes that are in a node's segment.
func (f *forecast) neighbours(of string, among side) side {
	return where(among, func(name string) bool { return f.segments[name] == f.segments[of] })
}

// keepsGrantors reports whether most of the grantors of a node's segment are on a side, whichever of the
// nodes that were serving they are. There are three at least, so the loss of one is always borne.
func (f *forecast) keepsGrantors(s side, of string) bool {
	before := f.neighbours(of, f.serving)
	return len(before) >= 3 && len(where(before, s.has)) >= len(before)-1
}

func (f *forecast) keepsLease(s side, name string) bool {
	// Nodes that have stopped cleanly, and clients that went earlier, are as if they had never joined.
	joined := where(f.neighbours(name, slices.Collect(maps.Keys(f.segments))), func(o string) bool {
		return !f.stopped[o] && (f.serving.has(o) || f.rules.Member(o) != nil)
	})
	undisturbed := !slices.ContainsFunc(f.neighbours(name, f.serving), func(o string) bool { return !s.has(o) })
	return f.proof != "" || len(joined) < 3 || undisturbed || f.keepsGrantors(s, name)
}

// provesDead reports whether a side can have a ghost for a node that is not on it.
func (f *forecast) provesDead(s side, name string, fencing bool) bool {
	switch {
	case len(f.neighbours(name, s)) == 0:
		return false
	case f.dead[name], f.proof == quorum.ProofTrusted && f.serving.has(name):
		return true
	case f.proof == quorum.ProofFence:
		return fencing && f.fences
	}
	return f.proof == "" && f.serving.has(name) && f.keepsGrantors(s, name)
}

// leave follows a clean stop on the side that serves.
func (f *forecast) leave(name string) {
	f.dead[name], f.stopped[name] = true, true
	if rest := where(f.block, func(m *record.Member) bool { return m.Node != name }); !f.static() && f.enoughCopies(rest) {
		f.block = rest
	}
}

// settle follows a side's having been served for a while.
func (f *forecast) settle(s side) {
	for _, name := range f.serving {
		f.dead[name] = !s.has(name) && f.provesDead(s, name, false)
	}
	if f.serving = s; !f.static() {
		f.block = where(f.block, func(m *record.Member) bool { return s.has(m.Node) })
	}
}
