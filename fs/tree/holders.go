package tree

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"
)

// vouchTime is how long a change may take to run after other containers' locks were seen to stand.
const vouchTime = 500 * time.Millisecond

// Holders is what the trees of one mount know together of who holds locks and who has lost them, since a
// lock in one container may guard a file in another. The zero Holders is ready for use.
type Holders struct {
	bars bars

	mu     sync.Mutex    // may be taken under any other
	locked map[*Tree]int // how many of each tree's files have locks held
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
}

// errUncleared says that a transaction's clearance is out of date.
var errUncleared = errors.New("the caller's locks have yet to be checked")

// admit ends a successful run. It ties a change to the locks that may guard it, and refuses one whose caller has
// lost a lock. Housekeeping is tied to nothing.
func (tx txn) admit(cl *clearance) error {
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
	if own {
		tx.Tenured()
	}
	if len(others) > 0 {
		tx.Perishable()
	}
	return nil
}

// clear brings a clearance up to date.
func (t *Tree) clear(ctx context.Context, cl *clearance) error {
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
