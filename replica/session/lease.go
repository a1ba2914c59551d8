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

// watch ends the stream when the coordinator has a successor, or has long been silent.
func (s *Session) watch(ctx context.Context, l *stream) {
	for {
		s.mu.Lock()
		silent := s.node.Now() - l.renewed
		s.mu.Unlock()
		if silent < searchAfter {
			if !wake.Sleep(ctx, searchAfter-silent) {
				return
			}
			continue
		}
		brief, cancel := context.WithTimeout(ctx, wire.LeaseTime)
		successor, _ := s.search(brief, l.epoch+1)
		cancel()
		s.mu.Lock()
		silent = s.node.Now() - l.renewed
		s.mu.Unlock()
		if successor != "" || silent > giveUpAfter || ctx.Err() != nil {
			l.close(errAbandoned)
			return
		}
	}
}

func (s *Session) keepLease(ctx context.Context, l *stream) {
	var calls sync.WaitGroup
	defer calls.Wait()
	// Each renewal has its own goroutine, so that a lost one does not delay the next.
	for next := time.NewTimer(0); wake.Timer(ctx, next); {
		next.Reset(wire.RenewEvery)
		calls.Go(func() { s.renew(ctx, l, next) })
	}
}

func (s *Session) renew(ctx context.Context, l *stream, next *time.Timer) {
	sent := s.node.Now()
	renew := &wire.Renew{Session: l.id, Epoch: l.epoch, Busy: s.runs.Swap(0) >= busyRuns}
	a := wire.Ask(ctx, s.node.Transport, l.node, wire.LeaseTime, renew)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case a.Err != nil || s.stream != l || s.left || s.ctx.Err() != nil:
	case !a.Reply.Granted:
		l.close(errAbandoned)
	case a.Reply.LeaseNs > 0:
		if s.leaseUntil != 0 && sent > s.leaseUntil+wire.StreamSilence {
			s.outages++
		}
		l.renewed = max(l.renewed, sent)
		s.leaseUntil = max(s.leaseUntil, sent+clock.Discount(time.Duration(a.Reply.LeaseNs)))
		s.totalBytes, s.freeBytes = a.Reply.TotalBytes, a.Reply.FreeBytes
		if due, now := sent+time.Duration(a.Reply.RestNs), s.node.Now(); due > now && now-sent < wire.RenewEvery/2 {
			next.Reset(due - now)
			l.renewed = max(l.renewed, due-wire.RenewEvery)
		}
		s.changed.Broadcast()
	}
}

// AwaitLease returns once the session has a lease, and has dealt with any break.
func (s *Session) AwaitLease(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wait(ctx, func() bool { return s.leaseUntil > s.node.Now() && !s.recovering })
}
