package quorum

import (
	"fmt"
	"slices"
	"strings"
)

// ProofKind is a way to be sure that a node can no longer vote. Package boot carries each out, and package plan models it.
type ProofKind string

// The proofs that a segment can be set to. The zero value stands for ProofMajority where there are enough grantors, and
// else for ProofNone.
const (
	ProofNone     ProofKind = "none"
	ProofMajority ProofKind = "majority"
	ProofFence    ProofKind = "fence"
	ProofTrusted  ProofKind = "trusted"
)

// ParseProof reads a proof's name, in any case.
func ParseProof(name string) (ProofKind, error) {
	proof := ProofKind(strings.ToLower(name))
	if !slices.Contains([]ProofKind{ProofNone, ProofMajority, ProofFence, ProofTrusted}, proof) {
		return "", fmt.Errorf("unknown proof %q; use none, majority, fence or trusted", name)
	}
	return proof, nil
}

// How many grantors ProofMajority has.
const (
	MinGrantors = 3
	MaxGrantors = 5
)

// Grantors chooses among a segment's nodes, which are in order of rank. It returns too few if there are.
func Grantors(nodes []string) []string {
	if len(nodes) < MaxGrantors {
		// A fourth grantor would be one more to fail, and let no more fail.
		return nodes[:min(len(nodes), MinGrantors)]
	}
	return nodes[:MaxGrantors]
}
