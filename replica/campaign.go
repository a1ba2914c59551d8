// A node campaigns only while it is a voting copy with a sound store, and has granted no lease that still runs. The
// delays only make collisions rare: safety lies in package coordinator's election (weighted voting 3.1).

package replica

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"votefs/replica/coordinator"
	"votefs/replica/quorum"
	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// Candidates wait this long for each rank above theirs, so that they seldom collide.
	rankDelay = 25 * time.Millisecond
	// An incomplete copy would have to read from others, so it lets complete ones go first. So does
	// any copy when the last coordinator has named another.
	yieldDelay       = 150 * time.Millisecond
	maxCampaignDelay = 250 * time.Millisecond
)

// awaited is the deaths that the last campaign lacked. It is believed until the next should have ended.
type awaited struct {
	nodes []string
	until time.Duration
}

func (c *Container) await(nodes []string) {
	c.awaited.Store(&awaited{nodes, c.node.Now() + 2*wire.LeaseTime})
}

// campaign campaigns whenever this node is a voting copy and no coordinator holds its lease, and
// coordinates whenever it wins.
func (c *Container) campaign(ctx context.Context, s *localReplica) {
	var highest atomic.Uint64
	for losses := 0; ctx.Err() == nil; {
		state := s.store.State()
		candidate := coordinator.Candidate{Node: c.node, Reader: c.reader, Disk: state.Disk, Point: state.Point, Highest: &highest, Await: c.await}
		if c.id == Root {
			candidate.DesiredMembers = c.config.DesiredMembers
		}
		rank := c.rank(s)
		delay := s.representative.Idle()
		due := delay == 0 && !c.yielding.Load() && rank >= 0 && s.store.Failure() == nil && !s.representative.Stalled()
		if !due {
			losses = 0
			if delay == 0 {
				delay = wire.LeaseTime
			}
		} else if transferee := s.representative.Transferee(); transferee != c.node.Name || losses > 0 {
			delay = time.Duration(rank)*rankDelay + rand.N(min(time.Duration(losses)*rankDelay, maxCampaignDelay)+1)
			if state.DataThrough() < state.Point.Version || transferee != "" {
				delay += yieldDelay
			}
		}
		select {
		case <-ctx.Done():
		case <-s.representative.Resigned:
		case r := <-s.recoveries:
			coord, err := candidate.Recover(ctx, r.survivors)
			r.result <- err
			if err == nil {
				c.coordinate(ctx, coord)
			}
		case <-time.After(delay):
			if due && !c.yielding.Load() && s.representative.Idle() == 0 {
				if coord, err := candidate.Campaign(ctx); err == nil {
					c.coordinate(ctx, coord)
				}
				losses++
			}
		}
	}
}

// rank returns this node's place among the members if it may coordinate, and otherwise -1. Rules that
// it has only as an intent count too: they may have committed, and have left no other candidate.
func (c *Container) rank(s *localReplica) int {
	state := s.store.State()
	rankIn := func(rules *record.Rules) int {
		return slices.IndexFunc(rules.GetMembers(), func(m *record.Member) bool {
			return m.Node == c.node.Name && m.Disk == state.Disk && quorum.MayCoordinate(m)
		})
	}
	rank := rankIn(state.Point.GetRules())
	if rank < 0 {
		_, intents, _ := s.store.Tail() // a failed store has none
		for _, b := range intents {
			rank = max(rank, rankIn(b.Rules))
		}
	}
	return rank
}

func (c *Container) coordinate(ctx context.Context, coord *coordinator.Coordinator) {
	c.coordinator.Store(coord)
	select {
	case <-coord.Done():
	case <-ctx.Done():
	}
	c.coordinator.Store(nil)
	if fault := coord.Stop(); fault != nil {
		c.node.Log.Warn("this node no longer coordinates", "reason", fault)
	}
}

func (c *Container) stepDown(ctx context.Context) {
	coord := c.coordinator.Load()
	if coord == nil || !coord.StepDown(func() { c.yielding.Store(true) }) {
		return
	}
	for wake.Sleep(ctx, 5*time.Millisecond) {
		if node, _ := c.findCoordinator(ctx); node != "" && node != c.node.Name {
			return
		}
	}
}

// leave has the majority block shrunk, if there is one with this node in it.
func (c *Container) leave(ctx context.Context) {
	defer c.left.Store(true)
	for tries := 0; tries < 10; tries++ {
		if rules := c.node.Local().GetRules(); !quorum.HasBlock(rules) || !quorum.Votes(rules.Member(c.node.Name)) && tries == 0 {
			return
		}
		node, _ := c.findCoordinator(ctx)
		if node != "" && wire.Ask(ctx, c.node.Transport, node, 3*wire.LeaseTime, wire.Leave{}).Err == nil {
			return
		}
		if !wake.Sleep(ctx, wire.RenewEvery) {
			return
		}
	}
}
