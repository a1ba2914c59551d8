package sim

import (
	"context"
	"errors"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
)

func TestKeysThatASessionHasClearedDoNotComeBackWithoutACoordinator(t *testing.T) {
	scenario(t, 4, layoutOf("ccc", 1, 3), func(s *stage) {
		s.must(errors.Join(s.write('a', "file", "data"), s.write('a', "other", "data")))
		user := s.node('d').container.NewSession("user", session.Options{})
		defer user.Abandon()
		keys := span.Range{Lo: "e", Hi: "g"}
		s.must(user.Run(s.t.Context(), func(tx *session.Tx) error { tx.Lock(keys); tx.Scan(keys, 10); return nil }))
		s.crash(s.coordinator())
		s.must(user.Run(s.t.Context(), func(tx *session.Tx) error { tx.Clear(keys); return nil }))
		time.Sleep(5 * time.Second)

		for key, want := range map[string]error{"file": context.DeadlineExceeded, "other": nil} {
			ctx, cancel := context.WithTimeout(s.t.Context(), time.Second)
			err := user.Run(ctx, func(tx *session.Tx) error { tx.Get(key); return nil })
			if cancel(); !errors.Is(err, want) {
				s.t.Errorf("reading %s gave %v, want %v", key, err, want)
			}
		}
	})
}
