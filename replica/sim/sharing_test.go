package sim

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
)

// writeBulk writes so many MiB, and each over the last if the keys repeat.
func (s *stage) writeBulk(on rune, mib, keys int) {
	s.t.Helper()
	s.must(s.use(on, session.Options{}, func(ctx context.Context, user *session.Session) (err error) {
		for i := 0; i < mib && err == nil; i++ {
			p := user.NewPayload(make([]byte, 1<<20))
			err = user.Run(ctx, func(tx *session.Tx) error {
				tx.Lock(span.Range{Lo: "bulk", Hi: "bull"})
				tx.Put(fmt.Sprint("bulk", on, i%keys), session.Entry{Payloads: []*session.Ref{tx.Add(p)}})
				return nil
			})
		}
		return err
	}))
}

func (s *stage) wantNoPayloadMissing(names string) {
	s.t.Helper()
	for _, name := range names {
		if state := s.node(name).store.State(); state.Wants > 0 {
			s.t.Errorf("%c has stored batches without %d of their payloads", name, state.Wants)
		}
	}
}

func TestNoLinkCarriesALargeWriteTwice(t *testing.T) {
	const mib = 12
	scenario(t, 6, layoutOf("ccccc", 1, 5), func(s *stage) {
		for _, writer := range "abf" {
			for sender, bytes := range s.net.measure(func() { s.writeBulk(writer, mib, mib) }).bytes {
				if bytes > mib<<20*11/10 {
					s.t.Errorf("for %d MiB from %c, %s has sent %d bytes", mib, writer, sender, bytes)
				}
			}
		}
		s.wantNoPayloadMissing("abcde")
	})
}

func TestABrokenChainIsBypassed(t *testing.T) {
	scenario(t, 4, layoutOf("ccc", 1, 3), func(s *stage) {
		s.writeBulk('d', 8, 1)
		s.net.set(func() { s.net.cuts[[2]string{"b", "c"}], s.net.cuts[[2]string{"c", "b"}] = true, true })
		s.writeBulk('d', 8, 8)
		s.wantNoPayloadMissing("abc")
	})
}

func TestABusyLockMovesSeldomAndStarvesNobody(t *testing.T) {
	const writes = 1000
	scenario(t, 6, layoutOf("ccc", 2, 2), func(s *stage) {
		write := func(ctx context.Context, user *session.Session) (err error) {
			for i := 0; i < writes && err == nil; i++ {
				began := time.Now()
				err = user.Run(ctx, func(tx *session.Tx) error {
					tx.Put("busy", session.Entry{Value: []byte{1}})
					return nil
				})
				if waited := time.Since(began); i > 0 && waited > 500*time.Millisecond {
					s.t.Errorf("a write waited for %v", waited)
				}
				time.Sleep(300 * time.Microsecond)
			}
			return err
		}
		if traffic := s.net.measure(func() {
			var writers sync.WaitGroup
			for _, on := range "def" {
				writers.Go(func() { s.must(s.use(on, session.Options{}, write)) })
			}
			writers.Wait()
		}); traffic.acquires > 3*writes/20 {
			s.t.Errorf("the lock moved %d times for %d writes", traffic.acquires, 3*writes)
		}
	})
}

func TestAWalkOverWhatAnotherHasReadTakesFewRequests(t *testing.T) {
	const keys = 200
	options := session.Options{Grain: func(keys span.Range) (need, want span.Range) { return keys, span.Range{Lo: "k", Hi: "l"} }}
	walk := func(ctx context.Context, user *session.Session, visit func(*session.Tx, string)) (err error) {
		for i := 0; i < keys && err == nil; i++ {
			err = user.Run(ctx, func(tx *session.Tx) error {
				visit(tx, fmt.Sprintf("k%03d", i*77%keys))
				return nil
			})
		}
		return err
	}
	scenario(t, 3, layoutOf("c", 1, 1), func(s *stage) {
		s.must(s.use('b', options, func(ctx context.Context, reader *session.Session) error {
			s.must(walk(ctx, reader, func(tx *session.Tx, key string) { tx.Get(key) }))
			if traffic := s.net.measure(func() {
				s.must(s.use('c', options, func(ctx context.Context, writer *session.Session) error {
					return walk(ctx, writer, func(tx *session.Tx, key string) { tx.Put(key, session.Entry{Value: []byte{1}}) })
				}))
			}); traffic.acquires > 12 {
				s.t.Errorf("%d requests for %d keys", traffic.acquires, keys)
			}
			return nil
		}))
	})
}
