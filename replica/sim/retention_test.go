package sim

import (
	"context"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
)

func TestARecallWaitsOnlyForRetentionsThatKnowOfIt(t *testing.T) {
	options := session.Options{Grain: func(keys span.Range) (need, want span.Range) { return keys, span.Range{Lo: "k", Hi: "l"} }}
	for name, c := range map[string]struct {
		need span.Range
		told bool
	}{
		"beside what is needed": {span.Key("k1"), false},
		"within what is needed": {span.Range{Lo: "k1", Hi: "k3"}, true},
	} {
		t.Run(name, func(t *testing.T) {
			scenario(t, 3, layoutOf("c", 1, 1), func(s *stage) {
				s.must(s.use('b', options, func(ctx context.Context, holder *session.Session) error {
					retain := func(key string) (r *session.Retention, wanted chan struct{}) {
						wanted = make(chan struct{})
						s.must(holder.Run(ctx, func(tx *session.Tx) error {
							tx.Lock(span.Key(key))
							tx.Then(func(time.Duration) { r = tx.Retain(span.Key(key), true, func() { close(wanted) }) })
							return nil
						}))
						return r, wanted
					}
					first, firstWanted := retain("k1")
					done := make(chan error, 1)
					go func() {
						done <- s.use('c', options, func(ctx context.Context, asker *session.Session) error {
							return asker.Run(ctx, func(tx *session.Tx) error { tx.Lock(c.need); return nil })
						})
					}()
					<-firstWanted
					second, secondWanted := retain("k2")
					first.End()
					told := false
					select {
					case <-secondWanted:
						told = true
						second.End()
					case <-time.After(time.Second):
					}
					if told != c.told {
						s.t.Errorf("the later retention was told: %v", told)
					}
					return <-done
				}))
			})
		})
	}
}
