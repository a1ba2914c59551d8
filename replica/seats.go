package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"votefs/replica/coordinator"
	"votefs/replica/quorum"
	"votefs/replica/wake"
	"votefs/replica/wire"
	"votefs/store/record"
)

// ErrNotCoordinator says that the call has to be made on the node that coordinates.
var ErrNotCoordinator = errors.New("this node does not coordinate the container")

// Seat is a place among the representatives. With no votes, it is for a weak one.
type Seat struct {
	Node  string
	Votes int
}

const (
	seatingDelay = 200 * time.Millisecond
	// A newcomer that takes longer to fill goes on filling in the next attempt, if it still answers.
	seatingTimeout = 10 * time.Second
)

// ChangeRules puts new rules in force, if their generation is the next and this node coordinates.
func (c *Container) ChangeRules(ctx context.Context, rules *record.Rules) error {
	leader := c.coordinator.Load()
	if leader == nil {
		return ErrNotCoordinator
	}
	return leader.ChangeRules(ctx, rules)
}

// fillSeats brings into the rules each node that has a seat and is not in them, or is in them with a
// disk that it no longer has. Quorums are majorities.
func (c *Container) fillSeats(ctx context.Context, leader *coordinator.Coordinator) {
	for wake.Sleep(ctx, seatingDelay) {
		for _, seat := range c.config.Seats() {
			old := leader.Point().Rules
			if old.Member(seat.Node) != nil && !leader.Replaced(seat.Node) {
				continue
			}
			a := wire.Ask(ctx, c.node.Transport, seat.Node, wire.RenewEvery, &wire.Request{Probe: &wire.Probe{}})
			if a.Err != nil {
				continue
			}
			others := slices.DeleteFunc(slices.Clone(old.Members), func(m *record.Member) bool { return m.Node == seat.Node })
			rules := quorum.Majority(append(others, &record.Member{Node: seat.Node, Disk: a.Reply.Disk, Votes: uint32(seat.Votes)}))
			rules.Generation = old.Generation + 1
			attempt, cancel := context.WithTimeout(ctx, seatingTimeout)
			if leader.ChangeRules(attempt, rules) == nil {
				c.node.Log.Info("a representative has joined", "node", seat.Node, "votes", seat.Votes, "r", rules.R, "w", rules.W)
			}
			cancel()
		}
	}
}
