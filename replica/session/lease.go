// Cached locks are good only while the session's lease lasts. It is counted from when its renewal was sent and
// discounted for clock drift, so it always ends before the coordinator takes it to have (weighted voting 4.5).

package session

import (
	"context"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
)

const (
	// After this long without a renewal, the session looks for a later coordinator.
	searchAfter = 3 * wire.RenewEvery
	// After this long, it gives up the stream even if there is none.
	giveUpAfter = 5 * time.Second
	// A mount that nobody uses runs fewer transactions than this between renewals.
	busyRuns = 4
)

// lease is a session's lease from its coordinator.
type lease struct {
	now     clock.Clock
	opened  time.Duration // when the session was
	until   time.Duration // 0 if there is none, or it was given up
	outages uint64        // how often the session has been broken, or long without a lease
}

func (l *lease) valid() bool { return l.until > l.now() }

// extend takes in the answer to a renewal that was sent at the given time.
func (l *lease) extend(sent, granted time.Duration) {
	if l.until != 0 && sent > l.until+wire.StreamSilence {
		l.outages++
	}
	l.until = max(l.until, sent+clock.Discount(granted))
}

// lapsedFor returns how long the session has been without a lease, which is negative while it has one.
func (l *lease) lapsedFor() time.Duration { return l.now() - max(l.opened, l.until) }

// watch ends the stream when the coordinator has a successor, or has long been silent.
func (s *Session) watch(ctx context.Context, st *stream) {
	silence := func() time.Duration {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.node.Now() - st.renewed
	}
	for {
		if silent := silence(); silent < searchAfter {
			if !wake.Sleep(ctx, searchAfter-silent) {
				return
			}
			continue
		}
		brief, cancel := context.WithTimeout(ctx, wire.LeaseTime)
		successor, _ := s.finder.search(brief, st.epoch+1)
		cancel()
		if successor != "" || silence() > giveUpAfter || ctx.Err() != nil {
			st.close(errAbandoned)
			return
		}
	}
}

func (s *Session) keepLease(ctx context.Context, st *stream) {
	var calls sync.WaitGroup
	defer calls.Wait()
	// Each renewal has its own goroutine, so that a lost one does not delay the next.
	for next := time.NewTimer(0); wake.Timer(ctx, next); {
		next.Reset(wire.RenewEvery)
		calls.Go(func() { s.renew(ctx, st, next) })
	}
}

func (s *Session) renew(ctx context.Context, st *stream, next *time.Timer) {
	sent := s.node.Now()
	renew := &wire.Renew{Session: st.id, Epoch: st.epoch, Busy: s.runs.Swap(0) >= busyRuns}
	a := wire.Ask(ctx, s.node.Transport, st.node, wire.LeaseTime, renew)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case a.Err != nil || s.stream != st || s.left || s.ctx.Err() != nil:
	case !a.Reply.Granted:
		st.close(errAbandoned)
	case a.Reply.LeaseNs > 0:
		s.lease.extend(sent, time.Duration(a.Reply.LeaseNs))
		st.renewed = max(st.renewed, sent)
		s.totalBytes, s.freeBytes = a.Reply.TotalBytes, a.Reply.FreeBytes
		if due, now := sent+time.Duration(a.Reply.RestNs), s.node.Now(); due > now && now-sent < wire.RenewEvery/2 {
			next.Reset(due - now)
			st.renewed = max(st.renewed, due-wire.RenewEvery)
		}
		s.changed.Broadcast()
	}
}

// servingLocked reports whether transactions may run against the cache.
func (s *Session) servingLocked() bool { return s.lease.valid() && !s.recovery.active }

// AwaitLease returns once the session has a lease, and has dealt with any break.
func (s *Session) AwaitLease(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.waitLocked(ctx, s.servingLocked)
}
