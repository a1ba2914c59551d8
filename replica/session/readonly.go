// With no coordinator, a read quorum whose members have no lease outstanding has every commit, and none can be under way.
// So each call asks one afresh and reads without locks (weighted voting 3.3), but for keys whose fate is undecided.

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

// survey is what a session has read without locks. It is good for as long as the commit point stays.
type survey struct {
	point *record.Point
	cache *cache
	until time.Duration // for a stale session
}

// runWithoutLeaseLocked waits until the session is serving, and then reports that it is
// not done. If that takes long, and a read quorum is to be had, it runs fn on that instead. A
// transaction that writes has to go on waiting.
func (s *Session) runWithoutLeaseLocked(ctx context.Context, fn func(*Tx) error) (done bool, result error) {
	var writes bool
	for pause := time.Duration(0); ; {
		if !s.options.Stale {
			pause = max(pause, readOnlyAfter-s.lease.lapsedFor())
		}
		if pause > 0 || s.servingLocked() {
			brief, cancel := context.WithTimeout(ctx, pause)
			err := s.waitLocked(brief, s.servingLocked)
			cancel()
			if err == nil {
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
		unresolved, err := s.surveyLocked(ctx)
		if err != nil || s.servingLocked() {
			writes = writes && ctx.Err() != nil
			continue
		}
		now := s.survey
		tx := &Tx{s: s, cache: now.cache, unresolved: unresolved}
		result := fn(tx)
		writes = result == nil && tx.writes() && !tx.missed
		switch {
		case tx.miss != nil:
			// The next survey shows whether anything has committed during this read.
			end := wire.SessionKeys.Hi
			if next, ok := unresolved.Above(tx.miss.keys.Lo); ok {
				end = next.Lo
			}
			_, pause = s.fillCacheLocked(ctx, now.cache, now.point, *tx.miss, end), 0 // ctx is looked at above
		case writes && s.options.Stale:
			return true, ErrReadOnly
		case !writes && !tx.missed:
			s.finishWithoutLeaseLocked(tx, result)
			return true, result
		}
	}
}

// ReadOnly reports whether the session has no lease, and the container a read quorum that needs none.
func (s *Session) ReadOnly(ctx context.Context) bool {
	s.mu.Lock()
	leased, point := s.lease.valid(), s.point
	s.mu.Unlock()
	if leased || s.options.Stale {
		return !leased
	}
	_, err := s.reader.Survey(ctx, point)
	return err == nil
}

func (s *Session) finishWithoutLeaseLocked(tx *Tx, result error) {
	s.ahead.runs++
	if result == nil && len(tx.holds) > 0 {
		for _, key := range tx.holds {
			s.locks.hold(key)
		}
		s.locks.unlockedHolds = true
		if s.stream != nil {
			s.startRecoveryLocked()
		}
	}
	for _, f := range tx.then {
		f(max(0, s.survey.until-s.node.Now()))
	}
}

// surveyLocked brings the survey up to date, with the mutex released meanwhile, and returns the keys that
// cannot be read from it.
func (s *Session) surveyLocked(ctx context.Context) (unresolved *span.Set, err error) {
	if s.options.Stale && s.survey.until > s.node.Now() && s.survey.cache.bytes < s.options.CacheBytes {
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
	point, unresolved = view.Point, &view.Unresolved
	switch {
	case s.options.Stale:
		s.survey = survey{point, &cache{}, s.node.Now() + staleTime}
		return unresolved, nil
	case s.queue.committed != committed || record.Forked(point, s.finder.local(point)):
		return nil, suite.ErrNoQuorum
	case point.Version != s.survey.point.GetVersion() || s.survey.cache.bytes > s.options.CacheBytes:
		s.survey = survey{point: point, cache: &cache{}}
	}
	// This session's own pending writes have been seen here, and must not seem to be undone.
	for _, p := range slices.Concat(s.queue.pending, s.recovery.replay) {
		for _, r := range p.txn.Clears {
			unresolved.Add(r.Keys())
		}
		for _, e := range p.txn.Puts {
			unresolved.Add(span.Key(e.Key))
		}
	}
	return unresolved, nil
}
