package plan

import (
	"slices"

	"votefs/replica/quorum"
)

// partitions returns the groups of nodes, up or down, whose segments can reach each other.
func (m *model) partitions(down set) []set {
	var backbone set
	for _, g := range m.segments {
		if g.gateways == 0 || g.gateways&g.nodes&^down != 0 {
			backbone |= g.nodes
		}
	}
	parts := join(nil, backbone)
	for _, g := range m.segments {
		linked := g.nodes
		for _, other := range m.segments {
			if g.gateways&other.nodes&^down != 0 {
				linked |= other.nodes
			}
		}
		parts = join(parts, linked)
	}
	return parts
}

// join merges linked with the parts that it overlaps.
func join(parts []set, linked set) []set {
	if linked == 0 {
		return parts
	}
	parts = slices.DeleteFunc(parts, func(part set) bool {
		overlaps := part&linked != 0
		if overlaps {
			linked |= part
		}
		return overlaps
	})
	return append(parts, linked)
}

// bootModel is what the segments' boot services can do while some nodes are down.
type bootModel struct {
	lapsed   set // nodes that cannot renew their incarnation lease, and so do not vote
	hosted   set // nodes whose ghost would have somewhere to run
	provable set // nodes whose crash can be proven
}

func (m *model) boot(down set) (b bootModel) {
	for _, g := range m.segments {
		if g.hosts&^down != 0 {
			b.hosted |= g.nodes
		}
		if g.grantors != 0 && 2*(g.grantors&^down).size() <= g.grantors.size() {
			b.lapsed |= g.nodes
		} else if g.proof != quorum.ProofNone {
			b.provable |= g.nodes & b.hosted
		}
	}
	return b
}
