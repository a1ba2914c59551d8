package posix

import (
	"context"
	"slices"
	"time"

	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/replica/session"
	"votefs/store/base/span"
	"votefs/store/base/wake"
)

// A locker is this mount's side of one file's advisory locks.
//
// A lock is granted only once the stored table, as committed, either lists it or has a reservation for this session.
// So a mount that is cut off still keeps others out until it is known to be dead. The list costs a commit for each
// lock. A reservation costs one in all, and is exchanged for the list when another mount asks.
type locker struct {
	busy     chan struct{} // full while a call works on the locks
	recalled wake.Notifier // another mount has asked for the table

	// Whoever has filled busy owns these.
	reserved   bool // a reservation has committed, and has not been withdrawn
	publishing bool // the publisher is running

	// Tree.mu guards these.
	ino        uint64
	slots      []shm.Slot // of held
	held       schema.Locks
	dependency *dependency   // to be settled before the stored table changes
	slice      *lockSlice    // never nil while it is reserved
	usedAt     time.Time     // when held last changed
	eagerness  int           // above 0 if locks have lately been asked for as soon as the last had gone
	changed    chan struct{} // closed and replaced when a lock may have become free
}

func (t *Tree) lockerOfLocked(o *opened) *locker {
	if o.locker == nil {
		o.locker = &locker{ino: o.ino, busy: make(chan struct{}, 1), recalled: wake.NewNotifier(), changed: make(chan struct{})}
		t.lockers.Set(o.ino, o.locker)
	}
	return o.locker
}

func (l *locker) enter(ctx context.Context) error {
	select {
	case l.busy <- struct{}{}:
		return nil
	default:
	}
	select {
	case l.busy <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *locker) leave() { <-l.busy }

func (l *locker) wakeLocked() {
	close(l.changed)
	l.changed = make(chan struct{})
}

func (t *Tree) setHeldLocked(l *locker, held schema.Locks) {
	if delta := min(len(held), 1) - min(len(l.held), 1); delta != 0 {
		t.options.Holders.count(t, delta)
	}
	if len(l.held) > 0 {
		l.dependency = t.options.Holders.dependencyOf(t)
	}
	l.held, l.usedAt = held, time.Now()
	t.options.Shared.locks.Replace(&l.slots, lockSlots(l.ino, held, false)...)
	l.wakeLocked()
}

// loseLocks takes every advisory lock from its holder, to whom the loss is then like a crash: the file's handles
// fail, and the holder is blocked. It runs under a session's mutex.
func (t *Tree) loseLocks() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.losses++
	if _, own := t.options.Holders.besides(t); !own {
		return
	}
	t.lockers.Scan(func(ino uint64, l *locker) bool {
		if len(l.held) > 0 {
			t.failLocked(t.opened[ino])
			t.options.Holders.lost.addLocks(ino, l.held, t.options.Processes)
			t.setHeldLocked(l, nil)
			t.spawnLocked(func() { t.republish(ino) })
			t.options.Log.Warn("an advisory lock was lost while this node was cut off or down; its holder gets EIO until it lets go", "inode", ino)
		}
		return true
	})
}

func (t *Tree) recallLocks(r span.Range) {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := schema.Inode(r.Hi)
	t.lockers.Ascend(schema.Inode(r.Lo), func(ino uint64, l *locker) bool {
		if r.Has(schema.LocksKey(ino)) {
			if l.slice != nil {
				l.slice.recalled = true
			}
			l.wakeLocked()
			l.recalled.Notify()
		}
		return ino < last
	})
}

// held returns the locks that processes on this mount hold, as entries of the table.
func (tx Txn) held(o *opened) schema.Locks {
	tx.tree.mu.Lock()
	defer tx.tree.mu.Unlock()
	return o.locker.held
}

func (tx Txn) lockTable(ino uint64) (schema.Locks, error) {
	key := schema.LocksKey(ino)
	entry, ok := tx.Get(key)
	if !ok {
		return nil, nil
	}
	table, err := schema.DecodeLocks(entry.Value)
	return table, damaged(key, err)
}

func (tx Txn) setLockTable(ino uint64, old, table schema.Locks) {
	key := schema.LocksKey(ino)
	switch {
	case slices.Equal(old, table):
		return
	case len(table) == 0:
		tx.Clear(span.Key(key))
	default:
		tx.Put(key, session.Entry{Value: table.Encode()})
	}
	tx.Note(locksChange{ino})
}

// others returns the entries of table that belong to other sessions.
func (tx Txn) others(table schema.Locks) schema.Locks {
	self := tx.Owner()
	return table.Without(func(l schema.Lock) bool { return l.Session == self })
}

// publish makes the stored table list exactly what is held here. It needs the locker entered. It need not wait for the commit,
// since until then the table only claims too much.
func (t *Tree) publish(ctx context.Context, o *opened) error {
	o.locker.reserved = false
	return t.run(ctx, func(tx Txn) error {
		tx.Lock(span.Key(schema.LocksKey(o.ino)))
		table, err := tx.lockTable(o.ino)
		kept := table.Without(func(l schema.Lock) bool { return l.Session == tx.Owner() && l.Kind != schema.Queued })
		tx.setLockTable(o.ino, table, append(kept, tx.held(o)...))
		return err
	})
}

// republish repairs the stored table after a change to it was lost or could not be made.
func (t *Tree) republish(ino uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	o := t.useLocked(ino)
	l := t.lockerOfLocked(o)
	t.spawnLocked(func() {
		t.retry("store advisory locks", func() error {
			if err := l.enter(t.ctx); err != nil {
				return err
			}
			defer l.leave()
			return t.publish(t.ctx, o)
		})
		t.mu.Lock()
		defer t.mu.Unlock()
		t.unuseLocked(o)
	})
}

// Held returns the locks that processes on this mount hold.
func (t *Tree) Held() (held []schema.Wait) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lockers.Scan(func(ino uint64, l *locker) bool {
		for _, lock := range l.held {
			held = append(held, schema.Wait{Ino: ino, Lock: lock})
		}
		return true
	})
	return held
}
