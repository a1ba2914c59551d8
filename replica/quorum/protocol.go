package quorum

// The protocols, each as a choice among a few traits: a majority block (dynamic voting 2), carried votes (dynamic
// voting 3) and ghosts (ghosts 2 and 4).

import (
	"fmt"
	"strings"

	"votefs/store/record"
)

// Protocols returns every protocol.
func Protocols() []record.Protocol {
	all := make([]record.Protocol, len(record.Protocol_name))
	for i := range all {
		all[i] = record.Protocol(i)
	}
	return all
}

// Name returns a protocol's name as users write it.
func Name(p record.Protocol) string { return strings.ReplaceAll(strings.ToLower(p.String()), "_", "-") }

// ParseProtocol is the inverse of Name, and ignores case.
func ParseProtocol(name string) (record.Protocol, error) {
	var names []string
	for _, p := range Protocols() {
		if strings.EqualFold(name, Name(p)) {
			return p, nil
		}
		names = append(names, Name(p))
	}
	return 0, fmt.Errorf("unknown protocol %q: use one of %s", name, strings.Join(names, ", "))
}

// HasBlock reports whether quorums are majorities of a block that follows failures.
func HasBlock(rules *record.Rules) bool {
	return rules.GetProtocol() != record.Protocol_WEIGHTED && rules.GetProtocol() != record.Protocol_GHOSTS
}

// UsesProofs reports whether the vote of a representative that is proven dead can be used.
func UsesProofs(rules *record.Rules) bool { return topological(rules) || HasGhosts(rules) }

// HasGhosts reports whether that vote is cast by a ghost, as against carried by a neighbour.
func HasGhosts(rules *record.Rules) bool {
	return rules.GetProtocol() == record.Protocol_GHOSTS || rules.GetProtocol() == record.Protocol_DYNAMIC_GHOSTS
}

func topological(rules *record.Rules) bool {
	return rules.GetProtocol() == record.Protocol_TOPOLOGICAL || rules.GetProtocol() == record.Protocol_OPTIMISTIC_TOPOLOGICAL
}

func optimistic(rules *record.Rules) bool {
	return rules.GetProtocol() == record.Protocol_OPTIMISTIC || rules.GetProtocol() == record.Protocol_OPTIMISTIC_TOPOLOGICAL
}

// With ghosts there is no tie-break: the half that lost it would have to stop reading, and a ghost
// could then never give it the vote that it lacks.
func breaksTies(rules *record.Rules) bool { return HasBlock(rules) && !HasGhosts(rules) }
