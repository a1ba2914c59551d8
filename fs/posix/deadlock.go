package posix

import (
	"context"
	"slices"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// publishAfter is how long a request waits before other mounts are told of it. Most waits are shorter.
const publishAfter = AskEvery / 2

// A waiter is the owner of some fcntl locks, anywhere in the cluster.
type waiter struct {
	session string
	owner   uint64
}

// wait records that a blocking fcntl request has met an obstacle, and returns EDEADLK if that closes a cycle.
func (f *File) wait(ctx context.Context, r *LockRequest) error {
	t := f.tree
	if !t.holdsAny(r.Owner) {
		return nil
	}
	w := schema.Wait{Ino: f.opened.ino, Lock: r.Lock}
	publish := time.Since(r.began) > publishAfter
	return t.run(ctx, func(tx Txn) error {
		if publish {
			tx.Lock(span.Key(schema.WaitsKey(session.NameOf(tx.Owner()))))
		}
		if cycle, err := tx.leadsTo(waiter{w.Session, w.Owner}, w, map[waiter]bool{}); err != nil {
			return err
		} else if cycle {
			return syscall.EDEADLK
		}
		tx.Then(func(time.Duration) {
			t.mu.Lock()
			defer t.mu.Unlock()
			t.waits[r], r.published = w, r.published || publish
		})
		if !publish {
			return nil
		}
		return tx.editWaits(func(waits []schema.Wait) []schema.Wait {
			if slices.Contains(waits, w) {
				return waits
			}
			return append(waits, w)
		})
	})
}

// StopWaiting is to be called when a blocking request has ended, however it did.
func (f *File) StopWaiting(r *LockRequest) {
	t := f.tree
	t.mu.Lock()
	w, published := t.waits[r], r.published
	delete(t.waits, r)
	t.mu.Unlock()
	if !published {
		return
	}
	withdraw := func(ctx context.Context) error {
		return t.run(ctx, func(tx Txn) error {
			return tx.editWaits(func(waits []schema.Wait) []schema.Wait {
				return slices.DeleteFunc(waits, func(o schema.Wait) bool { return o == w })
			})
		})
	}
	ctx, cancel := context.WithTimeout(t.ctx, closeTimeout)
	defer cancel()
	if withdraw(ctx) != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.spawnLocked(func() { t.retry("withdraw a wait for a lock", func() error { return withdraw(t.ctx) }) })
	}
}

func (t *Tree) holdsAny(owner uint64) (found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lockers.Scan(func(_ uint64, l *locker) bool {
		_, found = l.held.Find(func(l schema.Lock) bool { return !l.Flock && l.Owner == owner })
		return !found
	})
	return found
}

// leadsTo reports whether w waits for a lock of target's, or of one who in turn does.
func (tx Txn) leadsTo(target waiter, w schema.Wait, seen map[waiter]bool) (bool, error) {
	table, err := tx.lockTable(w.Ino)
	if err != nil {
		return false, err
	}
	for _, l := range append(tx.others(table), tx.tree.heldOn(w.Ino)...) {
		holder := waiter{l.Session, l.Owner}
		if l.Kind > schema.Exclusive || !l.Excludes(w.Lock) || seen[holder] {
			continue
		}
		seen[holder] = true
		if holder == target {
			return true, nil
		}
		waits, err := tx.waitsOf(l.Session)
		if err != nil {
			return false, err
		}
		for _, next := range waits {
			if next.Owner != l.Owner {
				continue
			}
			if found, err := tx.leadsTo(target, next, seen); found || err != nil {
				return found, err
			}
		}
	}
	return false, nil
}

func (t *Tree) heldOn(ino uint64) schema.Locks {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l, ok := t.lockers.Get(ino); ok {
		return l.held
	}
	return nil
}

func (tx Txn) waitsOf(owner string) (waits []schema.Wait, err error) {
	if owner != tx.Owner() {
		return tx.storedWaits(owner)
	}
	tx.tree.mu.Lock()
	defer tx.tree.mu.Unlock()
	for _, w := range tx.tree.waits {
		waits = append(waits, w)
	}
	return waits, nil
}

// storedWaits leaves out what an earlier session of the same name has left behind.
func (tx Txn) storedWaits(owner string) ([]schema.Wait, error) {
	key := schema.WaitsKey(session.NameOf(owner))
	entry, ok := tx.Get(key)
	if !ok {
		return nil, nil
	}
	waits, err := schema.DecodeWaits(entry.Value)
	return slices.DeleteFunc(waits, func(w schema.Wait) bool { return w.Session != owner }), damaged(key, err)
}

func (tx Txn) editWaits(edit func([]schema.Wait) []schema.Wait) error {
	key := schema.WaitsKey(session.NameOf(tx.Owner()))
	old, err := tx.storedWaits(tx.Owner())
	switch waits := edit(slices.Clone(old)); {
	case slices.Equal(waits, old), len(waits) > schema.MaxLocks:
	case len(waits) == 0:
		tx.Clear(span.Key(key))
	default:
		tx.Put(key, session.Entry{Value: schema.EncodeWaits(waits)})
	}
	return err
}
