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
	FirstLevel  func() bool          // as in replica.Config
	// FindPending fills the empty places in data with those payloads of refs that its sessions have yet to commit.
	FindPending func(refs []*record.Ref, data [][]byte)
	ChainBytes  int // a batch with payloads of so many bytes has them passed from copy to copy
	Now         clock.Clock
	Log         *slog.Logger
}

// Vote is a reply that can count towards a quorum.
type Vote interface {
	GetDisk() uint64
	GetIncarnation() uint64
}

// VoterOf returns who a vote came from.
func VoterOf(v Vote) quorum.VoterID {
	return quorum.VoterID{Disk: v.GetDisk(), Incarnation: v.GetIncarnation()}
}

// Proofs returns the deaths that a node's reply shows: those of the ghosts on it, and of its own earlier incarnations.
func Proofs(node string, incarnation uint64, ghosts []*Ghost) quorum.Proofs {
	proofs := quorum.Proofs{}
	for _, g := range ghosts {
		proofs[g.Node] = g.Incarnation
	}
	if incarnation != 0 {
		proofs[node] = incarnation - 1
	}
	return proofs
}
