package replica

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"votefs/replica/coordinator"
	"votefs/replica/wake"
	"votefs/replica/wire"
	"votefs/store/record"
)

const (
	// Candidates wait this long for each rank above theirs, so that they seldom collide.
	rankDelay = 25 * time.Millisecond
	// An incomplete copy would have to read from others, so it lets complete ones go first.
	incompleteDelay  = 100 * time.Millisecond
	maxCampaignDelay = 250 * time.Millisecond
)

// stand campaigns whenever this node is a voting copy and no coordinator holds its lease, and
// coordinates whenever it wins.
func (c *Container) stand(ctx context.Context) {
	for losses := 0; ctx.Err() == nil; {
		state := c.config.Store.State()
		rank := slices.IndexFunc(state.Point.GetRules().GetMembers(), func(m *record.Member) bool {
			return m.Node == c.node.Name && m.Disk == state.Disk && m.Votes > 0
		})
		if idle := c.representative.Idle(); idle > 0 || rank < 0 || c.config.Store.Failure() != nil {
			// A coordinator may resign at any moment.
			if losses = 0; idle == 0 || idle > wire.RenewEvery {
				idle = wire.RenewEvery
			}
			wake.Sleep(ctx, idle)
			continue
		}
		delay := time.Duration(rank)*rankDelay + rand.N(min(time.Duration(losses)*rankDelay, maxCampaignDelay)+1)
		if state.Whole() < state.Point.Version {
			delay += incompleteDelay
		}
		if !wake.Sleep(ctx, delay) || c.representative.Idle() > 0 {
			continue
		}
		if leader, err := coordinator.Campaign(ctx, c.node, c.reader, state.Disk); err == nil {
			c.coordinate(ctx, leader)
		}
		losses++
	}
}

func (c *Container) coordinate(ctx context.Context, leader *coordinator.Coordinator) {
	c.coordinator.Store(leader)
	term, endTerm := context.WithCancel(ctx)
	var seating sync.WaitGroup
	if c.config.Seats != nil {
		seating.Go(func() { c.fillSeats(term, leader) })
	}
	select {
	case <-leader.Done():
	case <-ctx.Done():
	}
	endTerm()
	seating.Wait()
	c.coordinator.Store(nil)
	if served, reason := leader.Stop(); served && ctx.Err() == nil {
		c.node.Log.Warn("this node no longer coordinates", "reason", reason)
	}
}
