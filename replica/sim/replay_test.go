package sim

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
)

func TestWhatABrokenSessionReplays(t *testing.T) {
	set := func(key string, mark ...func(*session.Tx)) func(*session.Tx) {
		return func(tx *session.Tx) {
			tx.Get(key)
			tx.Put(key, session.Entry{Value: []byte("v")})
			for _, m := range mark {
				m(tx)
			}
		}
	}
	remove := func(key string) func(*session.Tx) { return func(tx *session.Tx) { tx.Clear(span.Key(key)) } }
	guard := func(witness string) func(*session.Tx) {
		return func(tx *session.Tx) { tx.Peek("old"); tx.Guard("new", witness) }
	}
	type txns = []func(*session.Tx)
	for _, test := range []struct {
		name         string
		ours, theirs txns
		expire       bool
		diverted     string // a letter for each of ours
	}{
		{"no conflict", txns{set("old"), set("new"), remove("new"), set("new", guard(""))}, txns{set("other")}, true, "...."},
		{"a prefix", txns{set("first"), set("old"), set("new")}, txns{remove("old")}, false, ".xx"},
		{"an equal value", txns{set("old")}, txns{set("old")}, false, "x"},
		{"housekeeping", txns{set("old", (*session.Tx).Optional), set("new")}, txns{set("old")}, false, "x."},
		{"made and removed", txns{set("new", guard(""))}, txns{set("new"), remove("new")}, false, "x"},
		{"a neighbour made", txns{set("new", guard(""))}, txns{set("newer")}, false, "."},
		{"a neighbour removed", txns{set("new", guard("old"))}, txns{set("newer"), remove("newer")}, false, "."},
		{"the witness written", txns{set("new", guard("old"))}, txns{set("new"), set("old"), remove("new")}, false, "x"},
		{"a lock term that stands", txns{set("new", (*session.Tx).UnderLockTerm)}, txns{set("other")}, false, "."},
		{"a lock term that has ended", txns{set("first"), set("new", (*session.Tx).UnderLockTerm)}, nil, true, ".x"},
		{"perished", txns{set("first"), set("new", (*session.Tx).UnderForeignLocks)}, nil, false, ".x"},
	} {
		t.Run(test.name, func(t *testing.T) {
			scenario(t, 2, layoutOf("c", 1, 1), func(s *stage) {
				run := func(user *session.Session, note int, fn func(*session.Tx)) {
					s.must(user.Run(s.t.Context(), func(tx *session.Tx) error { fn(tx); tx.Note(note); return nil }))
				}
				diverted := []byte("...."[:len(test.ours)])
				ours := s.node('b').container.NewSession("ours", session.Options{Diverting: func(c session.Change) { diverted[c.Note.(int)] = 'x' }})
				defer ours.Abandon()
				run(ours, 0, func(tx *session.Tx) { tx.Lock(span.Range{Lo: "a", Hi: "z"}); tx.Scan(span.Range{Lo: "a", Hi: "z"}, 10) })
				run(ours, 0, set("old"))
				s.must(ours.Sync(s.t.Context()))

				s.cut(s.node('b'), true, true, 1)
				for i, fn := range test.ours {
					run(ours, i, fn)
				}
				time.Sleep(12 * time.Second)
				s.must(s.use('a', session.Options{}, func(ctx context.Context, theirs *session.Session) error {
					for _, fn := range test.theirs {
						run(theirs, 0, fn)
						s.must(theirs.Sync(ctx))
					}
					for dead := !test.expire; !dead; time.Sleep(time.Second) {
						dead, _ = theirs.Dead(ctx, ours.Owner())
					}
					return nil
				}))
				s.net.set(func() { clear(s.net.cuts) })
				if err := ours.Sync(s.t.Context()); err != nil && !errors.Is(err, session.ErrDiverted) || string(diverted) != test.diverted {
					t.Errorf("diverted %s (%v), want %s", diverted, err, test.diverted)
				}
			})
		})
	}
}

func touch(key string) func(*session.Tx) error {
	return func(tx *session.Tx) error {
		tx.Lock(span.Key(key))
		tx.Get(key)
		tx.Put(key, session.Entry{Value: []byte("v")})
		return nil
	}
}

func TestAReviewEndsWhileOthersKeepTakingItsLocks(t *testing.T) {
	scenario(t, 2, layoutOf("c", 1, 1), func(s *stage) {
		ours := s.node('b').container.NewSession("ours", session.Options{})
		defer ours.Abandon()
		work := func() {
			s.must(ours.Run(s.t.Context(), func(tx *session.Tx) error { tx.Get("directory"); return touch("name")(tx) }))
			s.must(ours.Run(s.t.Context(), touch("file")))
		}
		work()
		s.must(ours.Sync(s.t.Context()))
		s.cut(s.node('b'), true, true, 1)
		work()

		var others sync.WaitGroup
		defer others.Wait()
		theirs := s.node('a').container.NewSession("theirs", session.Options{})
		defer theirs.Abandon()
		others.Go(func() {
			for theirs.Run(s.t.Context(), func(tx *session.Tx) error { tx.Lock(span.Key("directory")); return nil }) == nil {
				time.Sleep(10 * time.Millisecond)
			}
		})
		time.Sleep(3 * time.Second)
		s.net.set(func() { clear(s.net.cuts); s.net.distant = "b" })
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		if err := ours.Sync(ctx); err != nil {
			t.Errorf("the sync gave %v", err)
		}
	})
}

func TestASessionDoesNotConflictWithItsOwnLateCommits(t *testing.T) {
	scenario(t, 3, layoutOf("cc", 1, 2), func(s *stage) {
		ours := s.node('c').container.NewSession("ours", session.Options{})
		defer ours.Abandon()
		s.must(errors.Join(ours.Run(s.t.Context(), touch("ours")), ours.Run(s.t.Context(), touch("theirs")), ours.Sync(s.t.Context())))
		theirs := s.node('a').container.NewSession("theirs", session.Options{})
		defer theirs.Abandon()
		s.must(theirs.AwaitLease(s.t.Context()))

		s.freeze(s.node('b'), 1800*time.Millisecond)
		s.must(ours.Run(s.t.Context(), touch("ours")))
		time.Sleep(50 * time.Millisecond)
		s.cut(s.node('c'), true, true, 1)
		s.must(ours.Run(s.t.Context(), touch("ours")))
		s.must(theirs.Run(s.t.Context(), touch("theirs")))
		s.net.set(func() { clear(s.net.cuts) })
		if err := ours.Sync(s.t.Context()); err != nil {
			t.Errorf("the sync gave %v", err)
		}
	})
}
