// Votes belong to a store's identity and not to its node, so a store that is deleted and started again has none until
// a change of the rules gives it some (weighted voting 4.6).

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

// reconcileEvery is how often a representative that no coordinator speaks to asks whether it is still needed,
// and how often a store is tried again after its disk has filled up.
const reconcileEvery = 5 * time.Second

// localReplica is this node's store for a container, and all that runs on it.
type localReplica struct {
	store          *store.Store
	representative *representative.Representative
	recoveries     chan recoverRequest
	cancel         context.CancelFunc
	workers        sync.WaitGroup
}

// openLocal returns the local replica, and opens or starts the store if need be.
func (c *Container) openLocal(ctx context.Context) (*localReplica, error) {
	select {
	case c.opening <- struct{}{}:
		defer func() { <-c.opening }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if err := c.ctx.Err(); err != nil {
		return nil, err
	}
	c.asked++
	if s := c.local.Load(); s != nil {
		return s, nil
	} else if err := c.failure.Load(); err != nil {
		return nil, *err
	}
	c.reconciling.Do(func() { c.workers.Go(c.reconcile) })
	s, err := c.openLocked()
	if err != nil {
		c.node.Log.Error("this node cannot open its store: see `votefs status`", "error", err)
	}
	return s, err
}

func (c *Container) openLocked() (*localReplica, error) {
	st, err := c.config.Stores.Open(c.id)
	if err != nil {
		c.failure.Store(&err)
		return nil, err
	}
	c.failure.Store(nil)
	s := &localReplica{store: st, representative: representative.New(c.node, st), recoveries: make(chan recoverRequest)}
	if c.lease != nil {
		s.representative.Inherit(*c.lease)
		c.lease = nil
	}
	ctx, cancel := context.WithCancel(c.ctx)
	s.cancel = cancel
	c.local.Store(s)
	s.workers.Go(func() { s.representative.Run(ctx) })
	s.workers.Go(func() { c.campaign(ctx, s) })
	if !c.config.HoldRepair {
		s.workers.Go(func() { s.representative.Repair(ctx, c.reader) })
	}
	return s, nil
}

// reconcile looks after the store now and then, for as long as the node runs.
func (c *Container) reconcile() {
	for wake.Sleep(c.ctx, reconcileEvery) {
		c.recoverStore()
		if s := c.local.Load(); s != nil {
			c.retire(c.ctx, s)
		}
	}
}

// retire deletes the store if the container has been removed, or if its coordinator has no use for it.
// Should the node be made a member again, it will have a new disk, so no vote is counted twice.
func (c *Container) retire(ctx context.Context, s *localReplica) {
	c.opening <- struct{}{}
	asked := c.asked
	<-c.opening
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
	c.opening <- struct{}{}
	defer func() { <-c.opening }()
	if c.asked != asked || ctx.Err() != nil || c.local.Load() != s {
		return
	}
	_ = c.closeLocked() // it is going anyway
	if err := c.config.Stores.Remove(c.id); err != nil {
		c.node.Log.Error("cannot delete a store that is no longer needed", "error", err)
	} else {
		c.node.Log.Info("this node no longer represents the container, and has deleted its store")
	}
}

// endIfRemoved ends the handle on a container that has been removed and has left nothing here. It does not wait.
func (c *Container) endIfRemoved() bool {
	select {
	case c.opening <- struct{}{}:
		defer func() { <-c.opening }()
	default:
		return false
	}
	if c.local.Load() != nil || c.failure.Load() != nil || !c.config.Removed(c.id) {
		return false
	}
	c.cancel()
	return true
}

func (c *Container) closeLocked() error {
	s := c.local.Load()
	if s == nil {
		return nil
	}
	s.cancel()
	s.workers.Wait()
	c.local.Store(nil)
	c.damages.Add(s.store.Damages())
	if s.store.Failure() != nil {
		_ = s.store.Close() // already reported
		return nil
	}
	return s.store.Close()
}

func (c *Container) close() error {
	c.opening <- struct{}{}
	s := c.local.Load()
	err := c.closeLocked()
	if s != nil {
		c.lease = new(s.representative.Retire())
	}
	<-c.opening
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

func (c *Container) create(ctx context.Context) error {
	s, err := c.openLocal(ctx)
	if err != nil {
		return err
	}
	if s.store.State().Promised > 0 && s.store.State().Point.GetRules() == nil {
		return errors.New("the container exists already")
	}
	defer s.representative.Resigned.Notify()
	return Bootstrap(s.store, c.node.Name, "")
}
