package sim

import (
	"context"
	"errors"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
	"votefs/store/record"
)

// These scripts reach corners that random faults seldom do.

func TestAReadThatBeganBeforeTheLeaseRanOutIsServedReadOnly(t *testing.T) {
	scenario(t, 4, layoutOf("ccc", 1, 3), func(s *stage) {
		s.must(s.use('d', session.Options{}, func(ctx context.Context, user *session.Session) error {
			get := func(key string) error {
				return user.Run(ctx, func(tx *session.Tx) error { tx.Get(key); return nil })
			}
			s.must(get("one"))
			s.crash(s.coordinator())
			time.Sleep(100 * time.Millisecond)
			return get("another")
		}))
	})
}

func TestAPayloadOnADeadCopyDoesNotStopOtherFiles(t *testing.T) {
	rules := layoutOf("ccw", 0, 0)
	rules.Protocol = record.Protocol_DYNAMIC
	scenario(t, 3, rules, func(s *stage) {
		ctx, user := context.Background(), s.node('a').container.NewSession("user", session.Options{})
		s.must(user.Run(ctx, func(tx *session.Tx) error { tx.Lock(span.Key("file")); return nil }))
		time.Sleep(time.Second)
		s.crash(s.node('b'))
		p := user.NewPayload([]byte("data"))
		s.must(errors.Join(user.Run(ctx, func(tx *session.Tx) error {
			tx.Put("file", session.Entry{Payloads: []*session.Ref{tx.Add(p)}})
			return nil
		}), user.Sync(ctx)))
		s.crash(s.node('a'))
		user.Abandon()
		s.start(s.node('b'), false)
		time.Sleep(time.Minute)
		s.must(s.write('b', "other", "data"))
		s.expect('b', "file", "waits")
		s.start(s.node('a'), false)
		s.expect('b', "file", "data")
	})
}

func TestRecoveryWritesOffPayloadsThatAreGone(t *testing.T) {
	for name, c := range map[string]struct{ kinds, writers, survivors string }{
		"with a quorum": {"ccw", "ac", "bc"},
		"without one":   {"cccww", "abd", "cd"},
	} {
		majority := uint32(len(c.kinds)/2 + 1)
		t.Run(name, func(t *testing.T) {
			scenario(t, len(c.kinds), layoutOf(c.kinds, majority, majority), func(s *stage) {
				s.only(c.writers, false)
				s.must(s.write('a', "file", "lost"))
				s.only(c.survivors, false)
				time.Sleep(5 * time.Second)
				ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
				defer cancel()
				copy := rune(c.survivors[0])
				s.must(s.node(copy).container.Recover(ctx))
				s.expect(copy, "file", "waits")
				s.must(s.write(copy, "file", "anew"))
				s.await("the survivors to be all there is", s.healthy)
			})
		})
	}
}

func TestANewcomerThatMissedTheCommitOfItsRulesStands(t *testing.T) {
	scenario(t, 2, layoutOf("c", 1, 1), func(s *stage) {
		a, moved := s.node('a'), &record.Rules{R: 1, W: 1, Members: []*record.Member{{Node: "b", Votes: 1}}}
		s.changes.Go(func() { _ = s.setRules(a.container, moved, 3*time.Second) }) // interrupted
		for a.store.State().Point.Rules.Member("b") == nil {
			time.Sleep(100 * time.Microsecond)
		}
		s.crash(s.node('b'))
		s.changes.Wait()
		s.start(s.node('b'), false)
		s.must(s.write('a', "file", "data"))
	})
}

func TestFoundingTwiceDeletesNothing(t *testing.T) {
	scenario(t, 3, layoutOf("ccc", 2, 2), func(s *stage) {
		s.must(s.write('a', "file", "data"))
		time.Sleep(time.Second)
		s.wipe(s.node('a'))
		s.only("a", false)
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		if err := s.node('a').container.Create(ctx, layoutOf("ccc", 2, 2)); err == nil {
			s.t.Fatal("the container was created on nodes that are down")
		}
		s.start(s.node('b'), false)
		time.Sleep(time.Minute)
		if got := s.read('b', "file", session.Options{Stale: true}); got != "data" {
			s.t.Errorf("the real copy has %s", got)
		}
	})
}

func TestASyncedWriteIsReadableWhenItsCoordinatorDiesAtOnce(t *testing.T) {
	scenario(t, 4, layoutOf("ccc", 1, 3), func(s *stage) {
		ctx, user := context.Background(), s.node('d').container.NewSession("user", session.Options{})
		defer user.Abandon()
		p := user.NewPayload([]byte("data"))
		s.net.set(func() { s.net.maxDelay = time.Microsecond })
		s.must(errors.Join(user.Run(ctx, func(tx *session.Tx) error {
			tx.Put("file", session.Entry{Payloads: []*session.Ref{tx.Add(p)}})
			return nil
		}), user.Sync(ctx)))
		s.crash(s.coordinator())
		for _, n := range s.running() {
			s.expect(rune(n.name[0]), "file", "data")
		}
	})
}

func TestCreatingAContainerOnARunningNode(t *testing.T) {
	scenario(t, 3, layoutOf("ccc", 2, 2), func(s *stage) {
		for _, n := range s.nodes {
			s.wipe(n)
		}
		s.only("abc", false)
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		s.must(s.node('c').container.Create(ctx, layoutOf("ccw", 2, 2)))
		s.must(s.write('c', "file", "data"))
		s.expect('b', "file", "data")
	})
}
