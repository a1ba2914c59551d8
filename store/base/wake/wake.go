// Package wake lets goroutines wait for each other in ways that a context can interrupt.
package wake

import (
	"context"
	"sync"
	"time"
)

// Signal is a condition variable. Its methods need the mutex that guards the condition to be held.
// The zero Signal is ready for use.
type Signal struct{ next chan struct{} }

// Next returns a channel that the next Broadcast closes.
func (s *Signal) Next() <-chan struct{} {
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Broadcast wakes all waiters.
func (s *Signal) Broadcast() {
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// Until waits, with mu released meanwhile, for ready to be true or ctx to end.
func (s *Signal) Until(ctx context.Context, mu *sync.Mutex, ready func() bool) error {
	for !ready() {
		next := s.Next()
		mu.Unlock()
		select {
		case <-next:
			mu.Lock()
		case <-ctx.Done():
			mu.Lock()
			return context.Cause(ctx)
		}
	}
	return nil
}

// Notifier wakes one goroutine, and remembers a notification that nobody was waiting for. Several count as one.
type Notifier chan struct{}

// NewNotifier returns a Notifier with nothing pending.
func NewNotifier() Notifier { return make(Notifier, 1) }

// Notify never blocks.
func (n Notifier) Notify() {
	select {
	case n <- struct{}{}:
	default:
	}
}

// Wait reports whether a notification came before ctx ended.
func (n Notifier) Wait(ctx context.Context) bool {
	select {
	case <-n:
		return true
	case <-ctx.Done():
		return false
	}
}

// Sleep waits for d or for a notification, whichever comes first, and reports whether ctx is still alive.
func (n Notifier) Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-n:
	case <-timer.C:
	}
	return ctx.Err() == nil
}

// Sleep reports whether d passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool { return Notifier(nil).Sleep(ctx, d) }

// Timer reports whether timer, which others may reset meanwhile, fired before ctx ended.
func Timer(ctx context.Context, timer *time.Timer) bool {
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Pace returns a function for slow work to call between its steps. That rests for ratio times as long
// as the step took, and fails once ctx has ended.
func Pace(ctx context.Context, ratio int) func() error {
	const longestRest = 10 * time.Second // a step may have been waiting, and not working
	began := time.Now()
	return func() error {
		if ratio > 0 {
			Sleep(ctx, min(time.Since(began)*time.Duration(ratio), longestRest))
			began = time.Now()
		}
		return ctx.Err()
	}
}
