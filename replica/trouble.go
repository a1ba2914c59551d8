package replica

import (
	"errors"
	"fmt"
	"time"

	"votefs/replica/wire"
	"votefs/store"
)

// A store in trouble takes only itself out. The node goes on as a client of the others.

const salvageEvery = time.Minute

// fault returns why the store has stopped or cannot be opened, or nil.
func (c *Container) fault() error {
	if err := c.failure.Load(); err != nil {
		return *err
	} else if s := c.local.Load(); s != nil {
		return s.store.Failure()
	}
	return nil
}

// trouble says what is wrong with this node's store, if anything is, and what would fix it.
func (c *Container) trouble() string {
	switch err, s := c.fault(), c.local.Load(); {
	case errors.Is(err, store.ErrCorrupt):
		return fmt.Sprintf("%v. It is replaced by itself once the container is writable and another copy is complete; check the disk", err)
	case errors.Is(err, store.ErrFull):
		return fmt.Sprintf("%v. Make room on that disk, and it returns by itself", err)
	case err != nil:
		return fmt.Sprintf("%v. Fix that and restart the node; or, if the disk is lost, delete the store's directory first, and it is refilled", err)
	case s == nil:
	case s.representative.Stalled():
		return fmt.Sprintf("its disk has not finished a read or a write for %.0f s. Check whether the disk is frozen or failing", s.store.Stalled().Seconds())
	case s.store.Full() && !s.store.State().Witness:
		return "its disk is full, so it takes no more data. Delete files or make room on that disk, and it catches up by itself"
	}
	return ""
}

// replaceIfDamaged sets a damaged store aside, so that an empty one can be filled in its place, if the
// coordinator says that the container can do without it.
func (c *Container) replaceIfDamaged(open *wire.Follow) {
	if !open.Spare || !errors.Is(c.fault(), store.ErrCorrupt) {
		return
	}
	c.opening <- struct{}{}
	defer func() { <-c.opening }()
	damage := c.fault()
	if !errors.Is(damage, store.ErrCorrupt) || c.ctx.Err() != nil || c.foreign(open.Point) || open.Point.GetVersion() < c.node.Local().GetVersion() {
		return
	}
	_ = c.closeLocked() // it has failed already
	c.damages.Add(1)
	// Damage that comes back at once lies in what a salvage keeps.
	if now := c.node.Now(); (c.salvagedAt == 0 || now > c.salvagedAt+salvageEvery) && c.config.Stores.Salvage(c.id) == nil {
		c.salvagedAt = now
		c.failure.Store(nil)
		c.node.Log.Warn("this node's store was damaged; it keeps the data that it can read, and fetches the rest", "damage", damage)
		return
	}
	if err := c.config.Stores.SetAside(c.id); err != nil {
		c.failure.Store(new(fmt.Errorf("cannot move the damaged store away: %w", err)))
		return
	}
	c.failure.Store(nil)
	c.asideGone = false
	c.node.Log.Warn("this node's store was damaged, and is being refilled from the other copies", "damage", damage)
}

// recoverStore tries again a store whose disk filled up, and deletes damaged stores that are of no more use.
func (c *Container) recoverStore() {
	c.opening <- struct{}{}
	defer func() { <-c.opening }()
	switch s, fault := c.local.Load(), c.fault(); {
	case c.ctx.Err() != nil:
	case s == nil && fault != nil && c.config.Removed(c.id):
		if c.config.Stores.Remove(c.id) == nil {
			c.failure.Store(nil)
		}
	case errors.Is(fault, store.ErrFull) && (s == nil || !s.store.Full()): // closing takes room too
		_ = c.closeLocked() // it has failed already
		if _, err := c.openLocked(); err == nil {
			c.node.Log.Info("the disk has room again, and this node's store is back")
		}
	case s != nil && fault == nil && !c.asideGone:
		// Its successor has its vote only once it has all its data, and may need the room for that.
		if state := s.store.State(); state.Point.GetRules().Member(c.node.Name).GetDisk() == state.Disk || s.store.Full() {
			c.asideGone = c.config.Stores.RemoveAside(c.id) == nil
		}
	}
}
