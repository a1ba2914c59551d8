package posix

// Locks are mostly held briefly, and often taken again at once. So a mount that has taken one keeps the file's table for a
// time slice, and hands it on when no lock is held. The next mount then finds nothing in its way, and spends no commits on queueing.

import (
	"context"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

const (
	// reservationIdle is how long a slice that nobody else wants outlasts its use.
	reservationIdle = 500 * time.Millisecond
	maxEagerness    = 4
)

// A lockSlice lasts from a change of a file's table until that lists exactly what is held. Tree.mu guards it.
type lockSlice struct {
	retention       *session.Retention
	began, wantedAt time.Time
	recalled        bool // the table has gone all the same
}

func (tx Txn) beginSlice(l *locker) {
	t := tx.tree
	tx.Then(func(time.Duration) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if l.slice != nil {
			return
		}
		s := &lockSlice{began: time.Now()}
		s.retention = tx.Retain(span.Key(schema.LocksKey(l.ino)), true, func() {
			time.AfterFunc(retainTimeout, s.retention.End)
			t.mu.Lock()
			defer t.mu.Unlock()
			s.wantedAt = time.Now()
			l.recalled.Notify()
		})
		l.slice, l.usedAt = s, s.began
	})
}

// noteRequest learns whether it is worth waiting for the next request, once the last lock has gone.
func (t *Tree) noteRequest(l *locker) {
	_, pause := t.session.TimeSlice()
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(l.held) == 0 && time.Since(l.usedAt) < pause {
		l.eagerness = min(l.eagerness+2, maxEagerness)
	}
}

// sliceLeft returns how long it is until the slice may have to end, and whether the locks have long been left alone.
func (t *Tree) sliceLeft(l *locker) (left time.Duration, idle bool) {
	length, pause := t.session.TimeSlice()
	t.mu.Lock()
	defer t.mu.Unlock()
	s, unused := l.slice, time.Since(l.usedAt)
	switch {
	case s != nil && s.recalled:
		return 0, false
	case s == nil || s.wantedAt.IsZero():
		return reservationIdle - unused, unused >= reservationIdle
	case len(l.held) > 0:
		return min(pause, length-unused, max(length-time.Since(s.began), -time.Since(s.wantedAt))+length), false
	case l.eagerness == 0:
		return 0, false
	case unused >= pause:
		l.eagerness--
	}
	return min(pause-unused, length-time.Since(s.began)), false
}

// endSlice needs the locker entered.
func (t *Tree) endSlice(ctx context.Context, o *opened) error {
	t.mu.Lock()
	s := o.locker.slice
	t.mu.Unlock()
	if s == nil {
		return nil
	}
	if err := t.publish(ctx, o); err != nil {
		return err
	}
	s.retention.End()
	t.mu.Lock()
	defer t.mu.Unlock()
	o.locker.slice = nil
	return nil
}

// startPublisher starts the publisher, which ends slices when they are due, and keeps the locker while it is in use.
// It needs the locker entered.
func (t *Tree) startPublisher(o *opened) {
	l := o.locker
	if l.publishing {
		return
	}
	l.publishing = true
	t.mu.Lock()
	defer t.mu.Unlock()
	t.useLocked(o.ino)
	t.spawnLocked(func() {
		t.retry("store advisory locks", func() error { return t.publishWhenDue(o) })
		t.mu.Lock()
		defer t.mu.Unlock()
		t.unuseLocked(o)
	})
}

func (t *Tree) publishWhenDue(o *opened) error {
	l := o.locker
	for wait := reservationIdle; l.recalled.Sleep(t.ctx, wait); {
		err := l.enter(t.ctx)
		if err != nil {
			return err
		}
		var idle bool
		if wait, idle = t.sliceLeft(l); wait <= 0 {
			wait, err = reservationIdle, t.endSlice(t.ctx, o)
		}
		l.publishing = !idle || err != nil
		l.leave()
		if idle || err != nil {
			return err
		}
	}
	return t.ctx.Err()
}
