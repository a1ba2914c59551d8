package sim

import (
	"testing"
	"time"

	"votefs/replica/session"
)

func TestTheEpochTableIsTrimmedOnceEveryMemberHasPassedIt(t *testing.T) {
	const takeovers = 260
	scenario(t, 4, layoutOf("ccc", 2, 2), func(s *stage) {
		idle := s.node('d').container.NewSession("idle", session.Options{})
		defer idle.Abandon()
		read := func(tx *session.Tx) error { tx.Get("file"); return nil }
		s.must(idle.Run(s.t.Context(), read))
		s.cut(s.node('d'), true, true, 1)
		s.crash(s.node('c'))
		for range takeovers {
			for _, name := range "ab" {
				s.crash(s.node(name))
				s.start(s.node(name), false)
			}
			s.must(s.write('a', "file", "data"))
		}
		if epochs := len(s.newest().Epochs); epochs < takeovers {
			s.t.Fatalf("the table has %d epochs while c needs them all", epochs)
		}

		s.start(s.node('c'), false)
		s.await("c to be repaired", s.healthy)
		s.must(s.write('a', "file", "later"))
		s.expect('c', "file", "later")
		if epochs := len(s.newest().Epochs); epochs > takeovers/2 {
			s.t.Errorf("the table still has %d epochs", epochs)
		}
		s.net.set(func() { clear(s.net.cuts) })
		s.must(idle.Run(s.t.Context(), read))
		s.await("all to be well", s.healthy)
	})
}

func TestAFormerCopyThatTheTableHasOutrunIsServed(t *testing.T) {
	scenario(t, 2, layoutOf("cc", 1, 2), func(s *stage) {
		s.must(s.setRules(s.node('a').container, layoutOf("c", 1, 1), time.Minute))
		s.crash(s.node('b'))
		for range 260 {
			s.crash(s.node('a'))
			s.start(s.node('a'), false)
			s.must(s.write('a', "file", "data"))
		}
		s.start(s.node('b'), false)
		s.expect('b', "file", "data")
	})
}

func TestTheEpochTableStaysWholeForTheFirstRelease(t *testing.T) {
	const takeovers = 260
	scenario(t, 1, layoutOf("c", 1, 1), func(s *stage) {
		s.firstLevel.Store(true)
		for range takeovers {
			s.crash(s.node('a'))
			s.start(s.node('a'), false)
			s.must(s.write('a', "file", "data"))
		}
		whole := len(s.newest().Epochs)
		s.firstLevel.Store(false)
		s.must(s.write('a', "file", "later"))
		s.await("the table to be cut", func() bool { return len(s.newest().Epochs) <= takeovers/2 })
		if whole < takeovers {
			s.t.Errorf("the table had only %d epochs", whole)
		}
	})
}
