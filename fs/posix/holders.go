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

// vouchTime is how long a change may take to run after other containers' locks were seen to stand.
const vouchTime = 500 * time.Millisecond

// Holders is what the trees of one mount know together of who holds locks and who has lost them, since a
// lock in one container may guard a file in another. The zero Holders is ready for use.
type Holders struct {
	bars bars

	mu     sync.Mutex    // may be taken under any other
	locked map[*Tree]int // how many of each tree's files have locks held
	// guarded has when each tree last made a change under another's locks.
	guarded map[*Tree]time.Time
}

// A debt is the changes in other containers that a lock may have guarded. Containers commit in no common order, so the
// lock must not be seen to go before they have committed or perished.
type debt struct {
	trees []*Tree
	until time.Time
}

// await does nothing to a nil debt.
func (d *debt) await(ctx context.Context) {
	if d == nil {
		return
	}
	ctx, cancel := context.WithDeadline(ctx, d.until)
	defer cancel()
	for _, t := range d.trees {
		_ = t.session.Sync(ctx) // what is still pending has perished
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

// debtOf returns what a lock in t that goes now has to wait for, or nil.
func (h *Holders) debtOf(t *Tree) (d *debt) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for other, at := range h.guarded {
		switch until := at.Add(wire.TenureTime); {
		case time.Now().After(until):
			delete(h.guarded, other)
		case other != t:
			if d = cmp.Or(d, &debt{}); until.After(d.until) {
				d.until = until
			}
			d.trees = append(d.trees, other)
		}
	}
	return d
}

// indebted returns a file's locker if it has a debt.
func (t *Tree) indebted(ino uint64) *locker {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l, ok := t.lockers.Get(ino); ok && l.debt != nil {
		return l
	}
	return nil
}

// repay waits out a locker's debt.
func (t *Tree) repay(ctx context.Context, l *locker) error {
	t.mu.Lock()
	d := l.debt
	t.mu.Unlock()
	if d.await(ctx); ctx.Err() != nil {
		return ctx.Err()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if l.debt == d {
		l.debt = nil
	}
	return nil
}

func (h *Holders) count(t *Tree, delta int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.locked == nil {
		h.locked = map[*Tree]int{}
	}
	if h.locked[t] += delta; h.locked[t] == 0 {
		delete(h.locked, t)
	}
}

// besides returns the trees other than t in which locks are held, and whether any are in t.
func (h *Holders) besides(t *Tree) (others []*Tree, own bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if own = h.locked[t] > 0; len(h.locked) == 0 || own && len(h.locked) == 1 {
		return nil, own
	}
	return slices.DeleteFunc(slices.Collect(maps.Keys(h.locked)), func(o *Tree) bool { return o == t }), own
}

// A clearance is what has been found out, with no mutex held, about the caller of a change.
type clearance struct {
	thread    uint32
	known     bool // the change is a process's, and not the mount's own
	against   []*bar
	checked   uint64    // the count of bars that against takes in
	vouchedAt time.Time // when the locks held in other containers were seen to stand
	debtor    *locker   // whose debt holds up a change of its table
}

// errUncleared says that a transaction's clearance is out of date.
var errUncleared = errors.New("the caller's locks have yet to be checked")

// admit ends a successful run. It ties a change to the locks that may guard it, and refuses one whose caller has
// lost a lock. Housekeeping is tied to nothing.
func (tx txn) admit(cl *clearance) error {
	if c, ok := tx.Noted().(locksChange); ok {
		if cl.debtor = tx.tree.indebted(c.ino); cl.debtor != nil {
			tx.Retract()
			return errUncleared
		}
	}
	c, asked := tx.Noted().(change)
	if !asked {
		tx.Optional()
	}
	if !asked || !cl.known {
		return nil
	}
	holders := tx.tree.options.Holders
	// Locks are barred before they cease to count as held, so in this order a loss cannot pass unseen.
	others, own := holders.besides(tx.tree)
	some, added := holders.bars.state()
	switch against := cl.against; {
	case some && added != cl.checked, len(others) > 0 && time.Since(cl.vouchedAt) > vouchTime:
		tx.Retract()
		return errUncleared
	case len(against) > 0:
		tx.Retract()
		tx.Then(func(time.Duration) { holders.bars.refuse(against, c) })
		return syscall.EIO
	}
	tx.followLockFiles(c)
	if own {
		tx.Tenured()
	}
	if len(others) > 0 {
		tx.Perishable()
		holders.guard(tx.tree)
	}
	return nil
}

// clear brings a clearance up to date.
func (t *Tree) clear(ctx context.Context, cl *clearance) error {
	if cl.debtor != nil {
		return t.repay(ctx, cl.debtor)
	}
	cl.vouchedAt = time.Now()
	others, _ := t.options.Holders.besides(t)
	for _, other := range others {
		if err := other.session.AwaitLease(ctx); err != nil && other.ctx.Err() == nil {
			return err
		}
	}
	cl.against, cl.checked = t.options.Holders.bars.against(cl.thread, t.options.Processes)
	return nil
}

// checkCaller returns EIO to a process that has lost a lock, and so perhaps changes that it is about to count on.
func (t *Tree) checkCaller(ctx context.Context) error {
	thread, known := threadOf(ctx)
	if !known {
		return nil
	}
	bars := &t.options.Holders.bars
	against, _ := bars.against(thread, t.options.Processes)
	if len(against) == 0 {
		return nil
	}
	bars.refuse(against, change{})
	return syscall.EIO
}

// loseAllLocks is loseLocks for the whole mount.
func (t *Tree) loseAllLocks() {
	others, _ := t.options.Holders.besides(t)
	for _, each := range append(others, t) {
		each.loseLocks()
	}
}
