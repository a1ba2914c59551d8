package session

import (
	"context"
	"errors"
	"slices"
	"time"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

const (
	// readOnlyAfter is how long a session without a lease waits for a coordinator before it tries to
	// read without one. It outlasts a takeover, during which other sessions' pending writes must
	// not be overlooked.
	readOnlyAfter = 2 * wire.LeaseTime
	surveyRetry   = 100 * time.Millisecond
	// staleTime is how long a stale session keeps what it has read.
	staleTime = time.Second
)

// snapshot is what a session has read without locks. It is good for as long as the commit point stays.
type snapshot struct {
	point *record.Point
	cache *cache
	until time.Duration // for a stale session
}

// runUnlocked waits until open, which means that the session has a lease, and then reports that it is
// not done. If that takes long, and a read quorum is to be had, it runs fn on that instead. A
// transaction that writes has to go on waiting.
func (s *Session) runUnlocked(ctx context.Context, open func() bool, fn func(*Tx) error) (done bool, result error) {
	var writes bool
	for pause := time.Duration(0); ; {
		if !s.options.Stale {
			pause = max(pause, max(s.opened, s.leaseUntil)+readOnlyAfter-s.node.Now())
		}
		if pause > 0 || open() {
			brief, cancel := context.WithTimeout(ctx, pause)
			err := s.wait(brief, open)
			if cancel(); err == nil {
				return false, nil
			}
		}
		if err := errors.Join(context.Cause(ctx), context.Cause(s.ctx)); err != nil {
			if writes && errors.Is(err, context.DeadlineExceeded) {
				return true, ErrReadOnly
			}
			return true, err
		}
		pause = surveyRetry
		unresolved, err := s.survey(ctx)
		if err != nil || open() {
			writes = writes && ctx.Err() != nil
			continue
		}
		now := s.snapshot
		tx := &Tx{s: s, cache: now.cache, unresolved: unresolved}
		result := fn(tx)
		switch writes = result == nil && tx.writes() && !tx.missed; {
		case tx.miss != nil:
			// The next survey shows whether anything has committed during this read.
			end := wire.SessionKeys.Hi
			if next, ok := unresolved.Above(tx.miss.keys.Lo); ok {
				end = next.Lo
			}
			_, pause = s.fillCache(ctx, now.cache, now.point, *tx.miss, end), 0 // ctx is looked at above
		case writes && s.options.Stale:
			return true, ErrReadOnly
		case !writes && !tx.missed:
			s.finishUnlocked(tx, result)
			return true, result
		}
	}
}

// ReadOnly reports whether the session has no lease, and the container a read quorum that needs none.
func (s *Session) ReadOnly(ctx context.Context) bool {
	s.mu.Lock()
	leased, point := s.leaseUntil > s.node.Now(), s.point
	s.mu.Unlock()
	if leased || s.options.Stale {
		return !leased
	}
	_, err := s.reader.Survey(ctx, point)
	return err == nil
}

func (s *Session) finishUnlocked(tx *Tx, result error) {
	s.ahead.runs++
	if result == nil && len(tx.holds) > 0 {
		for _, key := range tx.holds {
			s.locks.hold(key)
		}
		if s.locks.unlockedHolds = true; s.stream != nil {
			s.startRecovery()
		}
	}
	for _, f := range tx.then {
		f(max(0, s.snapshot.until-s.node.Now()))
	}
}

// survey brings the snapshot up to date, with the mutex released meanwhile, and returns the keys that
// cannot be read from it.
func (s *Session) survey(ctx context.Context) (unresolved *span.Set, err error) {
	if s.options.Stale && s.snapshot.until > s.node.Now() && s.snapshot.cache.bytes < s.options.CacheBytes {
		return &span.Set{}, nil
	}
	committed, point := s.queue.committed, s.point
	var view *suite.View
	s.mu.Unlock()
	if s.options.Stale {
		view, err = s.reader.Nearest(ctx)
	} else {
		view, err = s.reader.Survey(ctx, point)
	}
	s.mu.Lock()
	if err != nil {
		return nil, err
	}
	if s.stream == nil && view.TotalBytes != 0 && (s.options.Stale || s.totalBytes == 0) {
		s.totalBytes, s.freeBytes = view.TotalBytes, view.FreeBytes
	}
	switch point, unresolved = view.Point, &view.Unresolved; {
	case s.options.Stale:
		s.snapshot = snapshot{point, &cache{}, s.node.Now() + staleTime}
		return unresolved, nil
	case s.queue.committed != committed || record.Forked(point, s.local(point)):
		return nil, suite.ErrNoQuorum
	case point.Version != s.snapshot.point.GetVersion() || s.snapshot.cache.bytes > s.options.CacheBytes:
		s.snapshot = snapshot{point: point, cache: &cache{}}
	}
	// This session's own pending writes have been seen here, and must not seem to be undone.
	for _, p := range slices.Concat(s.queue.pending, s.replay) {
		for _, r := range p.txn.Clears {
			unresolved.Add(r.Keys())
		}
		for _, e := range p.txn.Puts {
			unresolved.Add(span.Key(e.Key))
		}
	}
	return unresolved, nil
}
