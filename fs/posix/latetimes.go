package posix

import (
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// settledAfter is how old a shared directory's times must be, by this node's clock, to have no later ones to come.
const settledAfter = time.Minute

// A lateTime is a change of a directory's names whose time is not stored yet. The mount keeps a read lock on the
// directory's OpenKey meanwhile, so that to ask for the write lock is to have every mount store its time.
type lateTime struct {
	at        schema.Time
	retention *session.Retention // nil once another mount has waited for it in vain
}

func (tx Txn) storeLate(dir uint64) {
	t, key := tx.tree, span.Key(schema.OpenKey(dir))
	tx.Need(key)
	tx.Then(func(time.Duration) {
		t.mu.Lock()
		defer t.mu.Unlock()
		retention := t.lateTimes[dir].retention
		if retention == nil {
			retention = tx.Retain(key, false, func() { go t.storeAtOnce(dir, retention) })
		}
		t.lateTimes[dir] = lateTime{tx.now, retention}
		t.timesDue.Notify()
	})
}

func (t *Tree) storeAtOnce(dir uint64, retention *session.Retention) {
	ctx, cancel := context.WithTimeout(t.ctx, retainTimeout)
	defer cancel()
	_ = t.flushTimes(ctx, dir) // storeLateTimes tries again
	t.mu.Lock()
	if late := t.lateTimes[dir]; late.retention == retention {
		t.lateTimes[dir] = lateTime{at: late.at}
	}
	t.mu.Unlock()
	retention.End()
}

// CollectTimes has every mount store its time for a directory that is being opened. Programs such as tar compare the
// times before and after a listing, and take any difference for a change.
func (t *Tree) CollectTimes(ctx context.Context, dir uint64) error {
	if err := t.flushTimes(ctx, dir); err != nil {
		return err
	}
	var times schema.Times
	err := t.run(ctx, func(tx Txn) (err error) {
		times, err = tx.times(dir)
		return err
	})
	if err != nil || times.Writer&schema.SharedBit == 0 || time.Since(time.Unix(times.Ctime.Sec, 0)) >= settledAfter {
		return err
	}
	// By itself, since those who store their times would have to queue behind a request that also read them.
	return t.run(ctx, func(tx Txn) error {
		tx.Claim(schema.OpenKey(dir))
		return nil
	})
}

func (t *Tree) mayStoreLate(dir uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return time.Since(t.sharing[dir].sharedAt) < sharedFor && len(t.lateTimes) < maxLateTimes
}

// isChanging reports whether this mount has just changed some name in a directory.
func (t *Tree) isChanging(dir uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, late := t.lateTimes[dir]
	return late || time.Since(t.sharing[dir].storedAt) < timesDelay
}

func (t *Tree) unstoredTime(dir uint64) (schema.Time, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	late, ok := t.lateTimes[dir]
	return late.at, ok
}

// currentTimes returns a directory's times with this mount's unstored change applied.
func (tx Txn) currentTimes(dir uint64) (schema.Times, error) {
	times, err := tx.times(dir)
	if at, ok := tx.tree.unstoredTime(dir); ok {
		times = times.Touched(at)
	}
	return times, err
}

func (t *Tree) flushTimes(ctx context.Context, dir uint64) error {
	if _, ok := t.unstoredTime(dir); !ok {
		return nil
	}
	return t.run(ctx, func(tx Txn) error {
		tx.Urgent()
		tx.Lock(schema.Body(dir))
		tx.Then(func(time.Duration) {
			t.mu.Lock()
			defer t.mu.Unlock()
			if retention := t.lateTimes[dir].retention; retention != nil {
				tx.End(retention)
			}
			delete(t.lateTimes, dir)
		})
		if _, err := tx.Inode(dir); errors.Is(err, syscall.ESTALE) {
			return nil
		}
		times, err := tx.currentTimes(dir)
		tx.setTimes(dir, times)
		return err
	})
}

func (t *Tree) flushAllTimes(ctx context.Context) error {
	t.mu.Lock()
	dirs := slices.Collect(maps.Keys(t.lateTimes))
	t.mu.Unlock()
	for _, dir := range dirs {
		if err := t.flushTimes(ctx, dir); err != nil {
			return err
		}
	}
	return nil
}

func (t *Tree) storeLateTimes() {
	for t.timesDue.Wait(t.ctx) && t.pause(timesDelay) {
		t.retry("store a directory's times", func() error { return t.flushAllTimes(t.ctx) })
	}
}
