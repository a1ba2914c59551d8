package boot

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// ProofKind is a way to be sure that a node can no longer vote.
type ProofKind string

// The proofs that a segment can be set to. A handover and an operator's word count under all of them.
const (
	None     ProofKind = "none"
	Majority ProofKind = "majority"
	Fence    ProofKind = "fence"
	Trusted  ProofKind = "trusted"

	byHandover ProofKind = "handover"
	byOperator ProofKind = "node down"
)

// TrustedAssumption is what an operator who chooses Trusted must be told.
const TrustedAssumption = "trusted assumes that two running nodes of this segment which both reach the anchor always reach each other. " +
	"A firewall rule, a faulty switch or a badly overloaded node breaks that, and then both sides may write. " +
	"Their histories are not merged: both are kept, and you must choose one."

// ParseProof reads a proof's name, in any case.
func ParseProof(name string) (ProofKind, error) {
	proof := ProofKind(strings.ToLower(name))
	if !slices.Contains([]ProofKind{None, Majority, Fence, Trusted}, proof) {
		return "", fmt.Errorf("unknown proof %q; use none, majority, fence or trusted", name)
	}
	return proof, nil
}

// Settings are an operator's choices for one segment. The zero value is the default.
type Settings struct {
	Proof        ProofKind `json:"proof,omitempty"`
	FenceCommand string    `json:"fence_command,omitempty"`
	Anchor       string    `json:"anchor,omitempty"` // HOST to ping, or HOST:PORT to connect to
	// FenceTimeout is the longest that the command may take, or 0 for DefaultFenceTimeout.
	FenceTimeout time.Duration `json:"fence_timeout,omitempty"`
}

// The limits of Settings.FenceTimeout.
const (
	DefaultFenceTimeout = 30 * time.Second
	minFenceTimeout     = time.Second
	maxFenceTimeout     = 10 * time.Minute
)

func (s Settings) fenceTimeout() time.Duration { return cmp.Or(s.FenceTimeout, DefaultFenceTimeout) }

// Check refuses settings that could not work in a segment of so many nodes.
func (s Settings) Check(nodes int) error {
	if s.Proof != "" {
		if _, err := ParseProof(string(s.Proof)); err != nil {
			return err
		}
	}
	switch {
	case s.Proof == Majority && nodes < minGrantors:
		return fmt.Errorf("majority needs %d nodes in the segment, which has %d; add one (a client will do), or use fence or trusted", minGrantors, nodes)
	case s.Proof == Fence && strings.TrimSpace(s.FenceCommand) == "":
		return errors.New("fence needs a command that powers a node off; give it with --fence-command")
	case s.Proof == Trusted && s.Anchor == "":
		return errors.New("trusted needs a host that every node of the segment reaches, such as its router; give it with --anchor")
	case s.Proof != Fence && s.FenceCommand != "":
		return errors.New("only fence runs a command; use --proof fence, or drop --fence-command")
	case s.Proof != Fence && s.FenceTimeout != 0:
		return errors.New("only fence runs a command; use --proof fence, or drop --fence-timeout")
	case s.fenceTimeout() < minFenceTimeout || s.fenceTimeout() > maxFenceTimeout:
		return fmt.Errorf("--fence-timeout is %v; give a time from %v to %v", s.FenceTimeout, minFenceTimeout, maxFenceTimeout)
	case s.Proof != Trusted && s.Anchor != "":
		return errors.New("only trusted has an anchor; use --proof trusted, or drop --anchor")
	case s.Proof == Trusted:
		return checkAnchor(s.Anchor)
	}
	return nil
}

const (
	minGrantors = 3
	maxGrantors = 5
)

// proofMethod says when an incarnation may be taken for dead. The zero value binds it to nothing.
type proofMethod struct {
	Proof    ProofKind `json:"proof,omitempty"`
	Grantors []string  `json:"grantors,omitempty"`
	Anchor   string    `json:"anchor,omitempty"`
	// Tables has the identity of each grantor's table. Only that table's grants and refusals count, since
	// no other remembers them. It is nil in a record that a release without it has made or passed on.
	Tables []uint64 `json:"stores,omitempty"`
}

// trusts reports whether a peer's method and these settings agree on the anchor.
func (s Settings) trusts(m proofMethod) bool {
	return m.Proof == Trusted && s.Proof == Trusted && m.Anchor == s.Anchor
}

// accepts reports whether a node with this table is a grantor.
func (m proofMethod) accepts(name string, tableID uint64) bool {
	i := slices.Index(m.Grantors, name)
	return i >= 0 && (i >= len(m.Tables) || m.Tables[i] == tableID)
}

func (m proofMethod) equal(o proofMethod) bool {
	return m.Proof == o.Proof && m.Anchor == o.Anchor && slices.Equal(m.Grantors, o.Grantors) &&
		(m.Tables == nil || o.Tables == nil || slices.Equal(m.Tables, o.Tables))
}

// method returns what the settings mean for a segment in which these nodes are running.
func (s Settings) method(nodes []string) proofMethod {
	switch {
	case s.Proof == Fence:
		return proofMethod{Proof: Fence}
	case s.Proof == Trusted:
		return proofMethod{Proof: Trusted, Anchor: s.Anchor}
	case s.Proof != Majority && s.Proof != "" || len(nodes) < minGrantors:
		return proofMethod{}
	case len(nodes) < maxGrantors:
		// A fourth grantor would be one more to fail, and let no more fail.
		return proofMethod{Proof: Majority, Grantors: nodes[:minGrantors]}
	}
	return proofMethod{Proof: Majority, Grantors: nodes[:maxGrantors]}
}
