package sim

import (
	"context"
	"fmt"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
)

// A deletion's gap carries both neighbours, so small transactions make a batch, and a promise, of any size.
func TestIntentsLargerThanAMessageAreAdopted(t *testing.T) {
	const files = 350
	key := func(file, part int) string { return fmt.Sprintf("file %03d %d", file, part) }
	scenario(t, 3, layoutOf("ccc", 1, 3), func(s *stage) {
		ctx := s.t.Context()
		large := make([]byte, 64<<10)
		user := s.node('a').container.NewSession("large", session.Options{})
		for file := range files {
			s.must(user.Run(ctx, func(tx *session.Tx) error {
				tx.Lock(span.Range{Lo: "file", Hi: "filf"})
				for part, value := range [][]byte{large, {1}, large} {
					tx.Put(key(file, part), session.Entry{Value: value})
				}
				return nil
			}))
		}
		s.must(user.Sync(ctx))
		s.crash(s.node('c'))
		s.must(user.Run(ctx, func(tx *session.Tx) error {
			for file := range files {
				tx.Clear(span.Key(key(file, 1)))
			}
			return nil
		}))
		time.Sleep(5 * time.Second)
		user.Abandon()

		s.only("bc", false)
		s.expect('c', "elsewhere", "absent")
		s.only("abc", false)
		s.must(s.write('c', "after", "written"))
		s.await("the copies to be complete", s.healthy)
		s.must(s.use('c', session.Options{}, func(ctx context.Context, user *session.Session) error {
			var left int
			err := user.Run(ctx, func(tx *session.Tx) error {
				left = len(tx.Scan(span.Range{Lo: key(files-10, 0), Hi: "filf"}, 100))
				return nil
			})
			if left != 20 {
				s.t.Errorf("the last ten files have %d entries, want 20", left)
			}
			return err
		}))
	})
}
