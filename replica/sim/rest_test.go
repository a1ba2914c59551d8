package sim

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"votefs/replica/session"
)

// resting runs a script once three copies have come to rest, with a session on d that holds a lock.
// wait is how long a read on that session takes.
func resting(t *testing.T, script func(s *stage, wait func() time.Duration)) {
	rules := layoutOf("ccc", 2, 2)
	scenario(t, 4, rules, func(s *stage) {
		var broken atomic.Bool
		user := s.node('d').container.NewSession("idle", session.Options{Broken: func(bool) { broken.Store(true) }})
		defer user.Abandon()
		wait := func() time.Duration {
			began := time.Now()
			s.must(user.Run(context.Background(), func(tx *session.Tx) error { tx.Get("file"); return nil }))
			return time.Since(began)
		}
		wait()
		time.Sleep(5 * time.Second)
		if script(s, wait); broken.Load() {
			s.t.Error("the session lost its locks")
		}
	})
}

func TestAnIdleContainerRenewsLessOftenAndKeepsItsLeases(t *testing.T) {
	resting(t, func(s *stage, wait func() time.Duration) {
		for range 100 {
			if time.Sleep(530 * time.Millisecond); wait() > 0 {
				s.t.Fatal("the session's lease ran out")
			}
		}
		idle := s.net.marks.during(6*time.Second, "renewal")
		busy := 0
		for range 600 {
			wait()
			busy += s.net.marks.during(10*time.Millisecond, "renewal")
		}
		if idle == 0 || 5*idle > 2*busy {
			s.t.Errorf("%d renewals at rest, and %d at work", idle, busy)
		}
	})
}

func TestARestingContainerOutlastsALostRoundAndFailsOverInTime(t *testing.T) {
	for phase := time.Duration(0); phase < 600*time.Millisecond; phase += 50 * time.Millisecond {
		t.Run(fmt.Sprint(phase), func(t *testing.T) {
			resting(t, func(s *stage, wait func() time.Duration) {
				coord, version := s.coordinator(), s.newest().Version
				time.Sleep(phase)
				s.cut(coord, true, true, 1)
				time.Sleep(100 * time.Millisecond)
				s.net.set(func() { clear(s.net.cuts) })
				if time.Sleep(5 * time.Second); s.newest().Version != version {
					s.t.Error("one lost round of renewals caused an election")
				}
				s.crash(coord)
				if time.Sleep(1500 * time.Millisecond); wait() > 0 {
					s.t.Error("the session has no lease 1.5 s after the coordinator's death")
				}
			})
		})
	}
}
