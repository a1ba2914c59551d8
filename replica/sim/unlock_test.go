package sim

import (
	"context"
	"syscall"
	"testing"
	"time"

	"votefs/fs/schema"
)

func TestAnUnlockWithoutAQuorumReachesOthersLater(t *testing.T) {
	scenario(t, 2, layoutOf("c", 1, 1), func(s *stage) {
		open := func(on rune) *descriptor {
			n := s.node(on)
			n.volume = mountVolume(n)
			d, err := n.volume.newProgram(s.t.Context()).open(rootDir, "lock", syscall.O_CREAT)
			s.must(err)
			return d
		}
		next, held := open('a'), open('b')
		lock := held.request(schema.Exclusive, true)
		s.must(held.lock(lock, false))
		time.Sleep(2 * time.Second) // the lock is now in the stored table, not under a reservation

		s.cut(s.node('b'), true, true, 1)
		time.Sleep(1500 * time.Millisecond)
		ctx, cancel := context.WithTimeout(s.t.Context(), 100*time.Millisecond)
		defer cancel()
		held.file.Unlock(ctx, lock)
		s.net.set(func() { clear(s.net.cuts) })
		time.Sleep(5 * time.Second)
		if err := next.lock(next.request(schema.Exclusive, true), false); err != nil {
			s.t.Errorf("taking the lock gave %v", err)
		}
	})
}
