package boot

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"votefs/replica/quorum"
)

// A handover and an operator's word count whatever proof a segment is set to.
const (
	byHandover quorum.ProofKind = "handover"
	byOperator quorum.ProofKind = "node down"
)

// TrustedAssumption is what an operator who chooses the proof trusted must be told.
const TrustedAssumption = "trusted assumes that two running nodes of this segment which both reach the anchor always reach each other. " +
	"A firewall rule, a faulty switch or a badly overloaded node breaks that, and then both sides may write. " +
	"Their histories are not merged: both are kept, and you must choose one."

// Settings are an operator's choices for one segment. The zero value is the default.
type Settings struct {
	Proof        quorum.ProofKind `json:"proof,omitempty"`
	FenceCommand string           `json:"fence_command,omitempty"`
	Anchor       string           `json:"anchor,omitempty"` // HOST to ping, or HOST:PORT to connect to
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
		if _, err := quorum.ParseProof(string(s.Proof)); err != nil {
			return err
		}
	}
	switch {
	case s.Proof == quorum.ProofMajority && nodes < quorum.MinGrantors:
		return fmt.Errorf("majority needs %d nodes in the segment, which has %d; add one (a client will do), or use fence or trusted",
			quorum.MinGrantors, nodes)
	case s.Proof == quorum.ProofFence && strings.TrimSpace(s.FenceCommand) == "":
		return errors.New("fence needs a command that powers a node off; give it with --fence-command")
	case s.Proof == quorum.ProofTrusted && s.Anchor == "":
		return errors.New("trusted needs a host that every node of the segment reaches, such as its router; give it with --anchor")
	case s.Proof != quorum.ProofFence && s.FenceCommand != "":
		return errors.New("only fence runs a command; use --proof fence, or drop --fence-command")
	case s.Proof != quorum.ProofFence && s.FenceTimeout != 0:
		return errors.New("only fence runs a command; use --proof fence, or drop --fence-timeout")
	case s.fenceTimeout() < minFenceTimeout || s.fenceTimeout() > maxFenceTimeout:
		return fmt.Errorf("--fence-timeout is %v; give a time from %v to %v", s.FenceTimeout, minFenceTimeout, maxFenceTimeout)
	case s.Proof != quorum.ProofTrusted && s.Anchor != "":
		return errors.New("only trusted has an anchor; use --proof trusted, or drop --anchor")
	case s.Proof == quorum.ProofTrusted:
		return checkAnchor(s.Anchor)
	}
	return nil
}

// proofMethod says when an incarnation may be taken for dead. The zero value binds it to nothing.
type proofMethod struct {
	Proof    quorum.ProofKind `json:"proof,omitempty"`
	Grantors []string         `json:"grantors,omitempty"`
	Anchor   string           `json:"anchor,omitempty"`
	// Tables has the identity of each grantor's table. Only that table's grants and refusals count, since
	// no other remembers them. It is nil in a record that a release without it has made or passed on.
	Tables []uint64 `json:"stores,omitempty"`
}

// trusts reports whether a peer's method and these settings agree on the anchor.
func (s Settings) trusts(m proofMethod) bool {
	return m.Proof == quorum.ProofTrusted && s.Proof == quorum.ProofTrusted && m.Anchor == s.Anchor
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
	case s.Proof == quorum.ProofFence:
		return proofMethod{Proof: quorum.ProofFence}
	case s.Proof == quorum.ProofTrusted:
		return proofMethod{Proof: quorum.ProofTrusted, Anchor: s.Anchor}
	case s.Proof != quorum.ProofMajority && s.Proof != "" || len(nodes) < quorum.MinGrantors:
		return proofMethod{}
	}
	return proofMethod{Proof: quorum.ProofMajority, Grantors: quorum.Grantors(nodes)}
}
