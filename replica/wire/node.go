package wire

import (
	"log/slog"

	"votefs/replica/quorum"
	"votefs/store/base/clock"
	"votefs/store/record"
)

// LocalNode is what every part of a container knows of the machine that it runs on.
type LocalNode struct {
	Name        string
	Transport   Transport            // reaches this node too
	Peers       func() []string      // the names of all nodes, this one among them
	Incarnation func() uint64        // its incarnation, or 0 while it may have been proven dead
	Local       func() *record.Point // the commit point of its own representative, or nil
	Now         clock.Clock
	Log         *slog.Logger
}

// VoterID returns who r came from.
func (r *Reply) VoterID() quorum.VoterID {
	return quorum.VoterID{Disk: r.GetDisk(), Incarnation: r.GetIncarnation()}
}

// Proofs returns the deaths that a's reply shows: those of the ghosts on its node, and of that
// node's own earlier incarnations.
func (a Answer) Proofs() quorum.Proofs {
	proofs := quorum.Proofs{}
	for _, g := range a.Reply.GetGhosts() {
		proofs[g.Node] = g.Incarnation
	}
	if incarnation := a.Reply.GetIncarnation(); incarnation != 0 {
		proofs[a.Node] = incarnation - 1
	}
	return proofs
}
