package boot

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Proof is a way to be sure that a node can no longer vote.
type Proof string

// The proofs that a segment can be set to. A handover and an operator's word count under all of them.
const (
	None     Proof = "none"
	Majority Proof = "majority"
	Fence    Proof = "fence"
	Trusted  Proof = "trusted"

	byHandover Proof = "handover"
	byOperator Proof = "node down"
)

// TrustedAssumption is what an operator who chooses Trusted must be told.
const TrustedAssumption = "trusted assumes that two running nodes of this segment which both reach the anchor always reach each other. " +
	"A firewall rule, a faulty switch or a badly overloaded node breaks that, and then both sides may write. " +
	"Their histories are not merged: both are kept, and you must choose one."

// ParseProof reads a proof's name, in any case.
func ParseProof(name string) (Proof, error) {
	proof := Proof(strings.ToLower(name))
	if !slices.Contains([]Proof{None, Majority, Fence, Trusted}, proof) {
		return "", fmt.Errorf("unknown proof %q; use none, majority, fence or trusted", name)
	}
	return proof, nil
}

// Settings are an operator's choices for one segment. The zero value is the default.
type Settings struct {
	Proof        Proof  `json:"proof,omitempty"`
	FenceCommand string `json:"fence_command,omitempty"`
	Anchor       string `json:"anchor,omitempty"` // HOST to ping, or HOST:PORT to connect to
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

// terms say when an incarnation may be taken for dead. The zero value binds it to nothing.
type terms struct {
	Proof    Proof    `json:"proof,omitempty"`
	Grantors []string `json:"grantors,omitempty"`
	Anchor   string   `json:"anchor,omitempty"`
	// Stores has the identity of each grantor's table. Only that table's grants and refusals count, since
	// no other remembers them. It is nil in a record that a release without it has made or passed on.
	Stores []uint64 `json:"stores,omitempty"`
}

// accepts reports whether a node with this table is a grantor.
func (t terms) accepts(name string, store uint64) bool {
	i := slices.Index(t.Grantors, name)
	return i >= 0 && (i >= len(t.Stores) || t.Stores[i] == store)
}

func (t terms) equal(o terms) bool {
	return t.Proof == o.Proof && t.Anchor == o.Anchor && slices.Equal(t.Grantors, o.Grantors) &&
		(t.Stores == nil || o.Stores == nil || slices.Equal(t.Stores, o.Stores))
}

// terms returns what the settings mean for a segment in which these nodes are running.
func (s Settings) terms(nodes []string) terms {
	switch {
	case s.Proof == Fence:
		return terms{Proof: Fence}
	case s.Proof == Trusted:
		return terms{Proof: Trusted, Anchor: s.Anchor}
	case s.Proof != Majority && s.Proof != "" || len(nodes) < minGrantors:
		return terms{}
	case len(nodes) < maxGrantors:
		// A fourth grantor would be one more to fail, and let no more fail.
		return terms{Proof: Majority, Grantors: nodes[:minGrantors]}
	}
	return terms{Proof: Majority, Grantors: nodes[:maxGrantors]}
}
