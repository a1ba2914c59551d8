package sim

import (
	"context"
	"fmt"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/record"
)

func TestARestoredCopyDoesNotVoteUntilItIsRepaired(t *testing.T) {
	scenario(t, 3, layoutOf("ccc", 2, 2), func(s *stage) {
		s.restores = true
		b := s.node('b')
		s.must(s.write('a', "file", "old"))
		time.Sleep(time.Second)
		image := b.disk.Image()
		s.must(s.write('a', "other", "seen by c"))
		s.only("ab", false)
		s.must(s.write('a', "file", "new"))
		s.only("", false)
		b.disk = image
		s.only("bc", false)
		s.expect('c', "file", "waits")
		s.only("bc", false) // nor does a restart give it back its vote
		s.expect('b', "file", "waits")
		s.start(s.node('a'), false)
		s.await("b to be repaired", s.healthy)
		s.only("bc", false)
		s.expect('c', "file", "new")
	})
}

func TestAFrozenDiskHoldsUpNobodyForLong(t *testing.T) {
	for _, c := range []struct {
		kinds    string
		protocol record.Protocol
	}{{"ccc", record.Protocol_WEIGHTED}, {"ccw", record.Protocol_WEIGHTED}, {"ccc", record.Protocol_DYNAMIC}} {
		for _, frozen := range "ab" {
			rules := layoutOf(c.kinds, 2, 2)
			if rules.Protocol = c.protocol; c.protocol != record.Protocol_WEIGHTED {
				rules.R, rules.W = 0, 0
			}
			t.Run(fmt.Sprintf("%s %v %c", c.kinds, c.protocol, frozen), func(t *testing.T) {
				scenario(t, 4, rules, func(s *stage) {
					s.freeze(s.node(frozen), 30*time.Second)
					for i := 0; s.node(frozen).frozenUntil.Load() > int64(time.Since(s.story.began)); i++ {
						began := time.Now()
						if s.must(s.write('d', "file", fmt.Sprint(i))); time.Since(began) > 5*time.Second {
							s.t.Fatalf("write %d took %v", i, time.Since(began))
						}
						time.Sleep(100 * time.Millisecond)
					}
					s.await("the thaw", s.healthy)
				})
			})
		}
	}
}

func TestADamagedStoreIsReplacedOnlyIfAnotherCopyIsWhole(t *testing.T) {
	scenario(t, 3, layoutOf("ccw", 2, 2), func(s *stage) {
		s.must(s.write('a', "file", "old"))
		s.only("ac", false)
		s.must(s.write('a', "file", "only on a"))
		s.only("", false)
		a := s.node('a')
		s.must(a.disk.Write([]record.Write{{Key: "x", Value: []byte("garbage")}}))
		s.only("abc", false)
		time.Sleep(time.Minute)
		if value, _ := a.disk.Get("x"); string(value) != "garbage" {
			s.t.Fatal("the only store that has the file was deleted")
		}
		s.must(s.use('b', session.Options{}, func(ctx context.Context, user *session.Session) error {
			return user.Run(ctx, func(tx *session.Tx) error { tx.Put("file", session.Entry{}); return nil })
		}))
		s.await("a to be refilled", s.healthy)
	})
}
