package posix

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"votefs/replica/wire"
)

// verifiedFor is how long a change may take to run after other containers' locks were seen to stand.
const verifiedFor = 500 * time.Millisecond

// Holders is what the trees of one mount know together of who holds locks and who has lost them, since a
// lock in one container may guard a file in another. The zero Holders is ready for use.
type Holders struct {
	lost lostLocks

	// mu guards the maps. It may be taken under any other mutex, so nothing is called under it.
	mu     sync.Mutex
	locked map[*Tree]int // how many of each tree's files have locks held
	// guarded has when each tree last made a change under another's locks.
	guarded map[*Tree]time.Time
}

// NewHolders returns Holders that keep in a mount's tables who has lost locks.
func NewHolders(shared Shared) *Holders { return &Holders{lost: lostLocks{shared: shared.locks}} }

// A dependency is the changes in other containers that a lock may have guarded. Containers commit in no common order, so the
// lock must not be seen to go before they have committed or expired.
type dependency struct {
	trees []*Tree
	until time.Time
}

// await does nothing to a nil dependency.
func (d *dependency) await(ctx context.Context) {
	if d == nil {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, d.until)
	defer cancel()
	for _, t := range d.trees {
		_ = t.session.Sync(ctx) // what is still pending has expired
	}
}

func (h *Holders) guard(t *Tree) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.guarded == nil {
		h.guarded = map[*Tree]time.Time{}
	}
	h.guarded[t] = time.Now()
}

// dependencyOf returns what a lock in t that goes now has to wait for, or nil.
func (h *Holders) dependencyOf(t *Tree) (d *dependency) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for other, at := range h.guarded {
		switch until := at.Add(wire.LockTermTime); {
		case time.Now().After(until):
			delete(h.guarded, other)
		case other != t:
			d = cmp.Or(d, &dependency{})
			if until.After(d.until) {
				d.until = until
			}
			d.trees = append(d.trees, other)
		}
	}
	return d
}

// dependentLocker returns a file's locker if it has a dependency.
func (t *Tree) dependentLocker(ino uint64) *locker {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l, ok := t.lockers.Get(ino); ok && l.dependency != nil {
		return l
	}
	return nil
}

// awaitDependency waits out a locker's dependency.
func (t *Tree) awaitDependency(ctx context.Context, l *locker) error {
	t.mu.Lock()
	d := l.dependency
	t.mu.Unlock()
	d.await(ctx)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if l.dependency == d {
		l.dependency = nil
	}
	return nil
}

func (h *Holders) count(t *Tree, delta int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.locked == nil {
		h.locked = map[*Tree]int{}
	}
	h.locked[t] += delta
	if h.locked[t] == 0 {
		delete(h.locked, t)
	}
}

// besides returns the trees other than t in which locks are held, and whether any are in t.
func (h *Holders) besides(t *Tree) (others []*Tree, own bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	own = h.locked[t] > 0
	if len(h.locked) == 0 || own && len(h.locked) == 1 {
		return nil, own
	}
	return slices.DeleteFunc(slices.Collect(maps.Keys(h.locked)), func(o *Tree) bool { return o == t }), own
}

// A callerCheck is what has been found out, with no mutex held, about the caller of a change.
type callerCheck struct {
	thread     uint32
	known      bool // the change is a process's, and not the mount's own
	lost       []*lostLock
	checked    uint64    // the count of lost locks at which lost was looked up
	verifiedAt time.Time // when the locks held in other containers were seen to stand
	dependent  *locker   // whose dependency holds up a change of its table
}

// errUnchecked says that a transaction's callerCheck is out of date.
var errUnchecked = errors.New("the caller's locks have yet to be checked")

// admit ends a successful run. It ties a change to the locks that may guard it, and refuses one whose caller has
// lost a lock. Housekeeping is tied to nothing.
func (tx Txn) admit(check *callerCheck) error {
	if c, ok := tx.Noted().(locksChange); ok {
		check.dependent = tx.tree.dependentLocker(c.ino)
		if check.dependent != nil {
			tx.DropThen()
			return errUnchecked
		}
	}
	c, asked := tx.Noted().(change)
	if !asked {
		tx.Optional()
	}
	if !asked || !check.known {
		return nil
	}
	holders := tx.tree.options.Holders
	// Locks are blocked before they cease to count as held, so in this order a loss cannot pass unseen.
	others, own := holders.besides(tx.tree)
	some, added := holders.lost.state()
	switch lost := check.lost; {
	case some && added != check.checked, len(others) > 0 && time.Since(check.verifiedAt) > verifiedFor:
		tx.DropThen()
		return errUnchecked
	case len(lost) > 0:
		tx.DropThen()
		tx.Then(func(time.Duration) { holders.lost.refuse(lost, c) })
		return syscall.EIO
	}
	if (c.op == "rename" || c.op == "link") && tx.tree.hasUnreported(c.ino) {
		tx.DropThen()
		tx.Then(func(time.Duration) { _ = tx.tree.reportLoss(c.ino) })
		return syscall.EIO
	}
	tx.followLockFiles(c)
	if own {
		tx.UnderLockTerm()
	}
	if len(others) > 0 {
		tx.UnderForeignLocks()
		holders.guard(tx.tree)
	}
	return nil
}

// updateCheck brings a callerCheck up to date.
func (t *Tree) updateCheck(ctx context.Context, check *callerCheck) error {
	if check.dependent != nil {
		return t.awaitDependency(ctx, check.dependent)
	}
	check.verifiedAt = time.Now()
	others, _ := t.options.Holders.besides(t)
	for _, other := range others {
		if err := other.session.AwaitLease(ctx); err != nil && other.ctx.Err() == nil {
			return err
		}
	}
	check.lost, check.checked = t.options.Holders.lost.heldBy(check.thread, t.options.Processes)
	return nil
}

// checkCaller returns EIO to a process that has lost a lock, and so perhaps changes that it is about to count on.
func (t *Tree) checkCaller(ctx context.Context) error {
	thread, known := threadOf(ctx)
	if !known {
		return nil
	}
	locks := &t.options.Holders.lost
	lost, _ := locks.heldBy(thread, t.options.Processes)
	if len(lost) == 0 {
		return nil
	}
	locks.refuse(lost, change{})
	return syscall.EIO
}

// loseAllLocks is loseLocks for the whole mount.
func (t *Tree) loseAllLocks() {
	others, _ := t.options.Holders.besides(t)
	for _, each := range append(others, t) {
		each.loseLocks()
	}
}
