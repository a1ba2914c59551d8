package replica

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"votefs/replica/representative"
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// tendEvery is how often a representative that no coordinator speaks to asks whether it is still needed,
// and how often a store is tried again after its disk has filled up.
const tendEvery = 5 * time.Second

// seat is this node's store for a container, and all that runs on it.
type seat struct {
	store          *store.Store
	representative *representative.Representative
	recoveries     chan recovery
	cancel         context.CancelFunc
	workers        sync.WaitGroup
}

// enlist returns the seat, and opens or starts the store if need be.
func (c *Container) enlist(ctx context.Context) (*seat, error) {
	select {
	case c.seating <- struct{}{}:
		defer func() { <-c.seating }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err := c.ctx.Err(); err != nil {
		return nil, err
	}
	c.enlisted++
	if s := c.seat.Load(); s != nil {
		return s, nil
	} else if err := c.failure.Load(); err != nil {
		return nil, *err
	}
	c.tending.Do(func() { c.workers.Go(c.tend) })
	s, err := c.open()
	if err != nil {
		c.node.Log.Error("this node cannot open its store: see `votefs status`", "error", err)
	}
	return s, err
}

// open needs seating to be held.
func (c *Container) open() (*seat, error) {
	st, err := c.config.Disks.Open(c.id)
	if err != nil {
		c.failure.Store(&err)
		return nil, err
	}
	c.failure.Store(nil)
	s := &seat{store: st, representative: representative.New(c.node, st), recoveries: make(chan recovery)}
	ctx, cancel := context.WithCancel(c.ctx)
	s.cancel = cancel
	c.seat.Store(s)
	s.workers.Go(func() { s.representative.Run(ctx) })
	s.workers.Go(func() { c.stand(ctx, s) })
	if !c.config.HoldRepair {
		s.workers.Go(func() { s.representative.Repair(ctx, c.reader) })
	}
	return s, nil
}

// tend looks after the store now and then, for as long as the node runs.
func (c *Container) tend() {
	for wake.Sleep(c.ctx, tendEvery) {
		c.mend()
		if s := c.seat.Load(); s != nil {
			c.retire(c.ctx, s)
		}
	}
}

// retire deletes the store if the container has been removed, or if its coordinator has no use for it.
// Should the node be given a seat again, it will have a new disk, so no vote is counted twice.
func (c *Container) retire(ctx context.Context, s *seat) {
	c.seating <- struct{}{}
	enlisted := c.enlisted
	<-c.seating
	if !c.config.Removed(c.id) {
		if s.representative.Idle() > 0 {
			return
		}
		own := s.store.State().Point
		// What a recovery or a fork has left behind may be the only copy of something.
		if _, reply := c.findCoordinator(ctx); reply == nil || slices.Contains(reply.Followers, c.node.Name) ||
			reply.Point.GetVersion() < own.GetVersion() || own.GetRules() != nil && own.Rules.Era != reply.Point.GetRules().GetEra() {
			return
		}
	}
	c.seating <- struct{}{}
	defer func() { <-c.seating }()
	if c.enlisted != enlisted || ctx.Err() != nil || c.seat.Load() != s {
		return
	}
	_ = c.vacate() // it is going anyway
	if err := c.config.Disks.Remove(c.id); err != nil {
		c.node.Log.Error("cannot delete a store that is no longer needed", "error", err)
	} else {
		c.node.Log.Info("this node no longer represents the container, and has deleted its store")
	}
}

func (c *Container) vacate() error {
	s := c.seat.Load()
	if s == nil {
		return nil
	}
	s.cancel()
	s.workers.Wait()
	c.seat.Store(nil)
	c.damages.Add(s.store.Damages())
	if s.store.Failure() != nil {
		_ = s.store.Close() // already reported
		return nil
	}
	return s.store.Close()
}

func (c *Container) close() error {
	c.seating <- struct{}{}
	err := c.vacate()
	<-c.seating
	c.workers.Wait()
	return err
}

// findCoordinator asks every node once, and returns the first that coordinates, or nil.
func (c *Container) findCoordinator(ctx context.Context) (string, *wire.ProbeReply) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	peers := c.node.Peers()
	answers := wire.AskAll(ctx, c.node.Transport, peers, statusTimeout, &wire.Probe{})
	for range peers {
		if a := <-answers; a.Reply.GetCoordinatorEpoch() != 0 && !c.foreign(a.Reply.Point) {
			return a.Node, a.Reply
		}
	}
	return "", nil
}

func (c *Container) foreign(point *record.Point) bool { return record.Forked(c.node.Local(), point) }

func (c *Container) found(ctx context.Context) error {
	s, err := c.enlist(ctx)
	if err != nil {
		return err
	}
	if s.store.State().Promised > 0 && s.store.State().Point.GetRules() == nil {
		return errors.New("the container exists already")
	}
	defer s.representative.Vacated.Notify()
	return Found(s.store, c.node.Name, "")
}
