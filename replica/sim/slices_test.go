package sim

import (
	"context"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"votefs/fs/schema"
	"votefs/store/base/wake"
)

// openOn opens a file for a new program, on a node that it mounts if need be.
func (s *stage) openOn(ctx context.Context, on rune, name string) *descriptor {
	s.t.Helper()
	n := s.node(on)
	if n.volume == nil {
		n.volume = mountVolume(n)
	}
	d, err := n.volume.newProgram(ctx).open(rootDir, name, syscall.O_CREAT)
	s.must(err)
	return d
}

func TestAFreedLockDoesNotWaitForTheLocksOfAnotherFile(t *testing.T) {
	scenario(t, 3, layoutOf("c", 1, 1), func(s *stage) {
		ctx, cancel := context.WithTimeout(s.t.Context(), 20*time.Second)
		defer cancel()
		s.must(s.openOn(ctx, 'b', "other").close())
		held := s.openOn(ctx, 'b', "wanted")
		waiter := s.openOn(ctx, 'c', "wanted")
		time.Sleep(3 * time.Second)

		lock := held.request(schema.Exclusive, true)
		s.must(held.lock(lock, false))
		done := make(chan error)
		began := time.Now()
		go func() { done <- waiter.lock(waiter.request(schema.Exclusive, true), true) }()
		time.Sleep(10 * time.Millisecond)
		other := s.openOn(ctx, 'b', "other")
		go func() {
			for l := other.request(schema.Exclusive, true); other.lock(l, true) == nil && wake.Sleep(ctx, 100*time.Millisecond); {
				other.file.Unlock(ctx, l)
			}
		}()
		time.Sleep(time.Millisecond)
		held.file.Unlock(ctx, lock)
		if err := <-done; err != nil || time.Since(began) > 400*time.Millisecond {
			s.t.Errorf("the waiter got %v after %v", err, time.Since(began))
		}
	})
}

func TestMountsTakeALockInTurn(t *testing.T) {
	const hold = 40 * time.Millisecond
	scenario(t, 4, layoutOf("c", 1, 1), func(s *stage) {
		ctx, cancel := context.WithTimeout(s.t.Context(), 10*time.Second)
		defer cancel()
		var lockers sync.WaitGroup
		for _, node := range "abcd" {
			d := s.openOn(ctx, node, "file")
			lockers.Go(func() {
				for l := d.request(schema.Exclusive, true); ctx.Err() == nil; time.Sleep(30 * time.Microsecond) {
					began := time.Now()
					err := d.lock(l, true)
					if waited := time.Since(began); waited > 25*hold {
						s.t.Errorf("%c waited for %v behind three others", node, waited)
					}
					if err == nil && wake.Sleep(ctx, rand.N(hold)) {
						d.file.Unlock(ctx, l)
					}
				}
			})
		}
		lockers.Wait()
	})
}
