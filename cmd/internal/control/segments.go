package control

import (
	"context"
	"time"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/membership"
	"votefs/replica/quorum"
)

const settleTimeout = 3 * time.Second

// Settings is the catalog's record of a segment, as the boot service takes it.
func Settings(s membership.SegmentSettings) boot.Settings {
	return boot.Settings{Proof: quorum.ProofKind(s.Proof), FenceCommand: s.FenceCommand, FenceTimeout: s.FenceTimeout, Anchor: s.Anchor}
}

// Segments describes every segment, and needs no quorum.
func (o *Operator) Segments(ctx context.Context, _ admin.None) (admin.Segments, error) {
	return admin.Segments{Segments: o.boot.Segments(ctx)}, nil
}

// SetSegment changes how a segment's nodes are proven dead.
func (o *Operator) SetSegment(ctx context.Context, change admin.SegmentChange) (outcome admin.Outcome, err error) {
	s := o.members.Segment(change.Name)
	if change.Proof != nil {
		proof, err := quorum.ParseProof(*change.Proof)
		if err != nil {
			return outcome, admin.ErrInvalid.Wrap(err)
		}
		if string(proof) != s.Proof { // a command or anchor belongs to the old proof
			s = membership.SegmentSettings{Name: s.Name, Proof: string(proof)}
		}
	}
	if change.FenceCommand != nil {
		s.FenceCommand = *change.FenceCommand
	}
	if change.FenceTimeout != nil {
		s.FenceTimeout = *change.FenceTimeout
	}
	if change.Anchor != nil {
		s.Anchor = *change.Anchor
	}
	nodes := 0
	for _, m := range o.members.Members() {
		if m.Segment == s.Name {
			nodes++
		}
	}
	// With no nodes, the catalog's refusal is the one that helps.
	if err := Settings(s).Check(nodes); err != nil && nodes > 0 {
		return outcome, admin.ErrInvalid.Wrap(err)
	}
	if err := o.members.SetSegment(ctx, s); err != nil {
		return outcome, err
	}
	outcome.Did("Segment %s now uses the proof %s.", s.Name, s.Proof)
	if Settings(s).Proof == quorum.ProofTrusted {
		outcome.Did("%s", boot.TrustedAssumption)
	}
	o.awaitProofs(ctx, &outcome)
	return outcome, nil
}

// AwaitProofs waits until a node's death could be proven on the present settings.
func (o *Operator) AwaitProofs(ctx context.Context, _ admin.None) (outcome admin.Outcome, err error) {
	o.awaitProofs(ctx, &outcome)
	return outcome, nil
}

func (o *Operator) awaitProofs(ctx context.Context, outcome *admin.Outcome) {
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	if err := o.boot.Settle(ctx); err != nil {
		outcome.Warnings = append(outcome.Warnings, err.Error())
	}
}

// DownNode takes the operator's word that a node is off, and needs no quorum.
func (o *Operator) DownNode(ctx context.Context, name string) (outcome admin.Outcome, err error) {
	if _, err := o.member(name); err != nil {
		return outcome, err
	}
	if err := o.checkMember(ctx); err != nil {
		return outcome, err
	}
	if err := o.boot.Down(ctx, name); err != nil {
		return outcome, err
	}
	outcome.Did("Node %s is taken to be off. Under the ghost and topological protocols its vote can now be used; it rejoins by itself when restarted.", name)
	return outcome, nil
}
