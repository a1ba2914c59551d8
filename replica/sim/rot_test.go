package sim

import (
	"bytes"
	"testing"
	"time"

	"votefs/replica/session"
	"votefs/store/base/span"
	"votefs/store/record"
)

// rot damages the payload with these bytes on the disk of a node that is off.
func (s *stage) rot(on rune, data string) {
	s.t.Helper()
	disk, found := s.node(on).disk, ""
	s.must(disk.View().Ascend(span.Range{Lo: "p", Hi: "q"}, 0, func(key string, value []byte) bool {
		if string(value) == data {
			found = key
		}
		return found == ""
	}))
	if found == "" {
		s.t.Fatalf("%c does not have the payload %q", on, data)
	}
	s.must(disk.Write([]record.Write{{Key: found, Value: bytes.ToUpper([]byte(data))}}))
}

// strand leaves a write as an intent on a alone, and all nodes off.
func (s *stage) strand(key, value string) {
	s.only("ab", false)
	user := s.node('a').container.NewSession("stranded", session.Options{})
	put := func(value string) {
		p := user.NewPayload([]byte(value))
		s.must(user.Run(s.t.Context(), func(tx *session.Tx) error {
			tx.Put(key, session.Entry{Payloads: []*session.Ref{tx.Add(p)}})
			return nil
		}))
	}
	put("committed")
	s.must(user.Sync(s.t.Context()))
	if coord := s.node('a').container.Status(s.t.Context(), "").Coordinator; coord != "a" {
		s.t.Fatalf("%s coordinates", coord)
	}
	s.crash(s.node('b'))
	put(value)
	s.only("", false)
	user.Abandon()
}

func TestARottenPayloadThatNeverCommittedIsDropped(t *testing.T) {
	scenario(t, 2, layoutOf("cc", 1, 2), func(s *stage) {
		s.strand("file", "pending")
		s.rot('a', "pending")
		s.only("ab", false)
		s.must(s.write('b', "other", "written"))
		s.expect('b', "file", "committed")
		s.await("the copies to be complete", s.healthy)
	})
}

func TestARottenPayloadThatMayHaveCommittedStopsOnlyItsFile(t *testing.T) {
	scenario(t, 3, layoutOf("ccc", 2, 2), func(s *stage) {
		s.strand("file", "pending")
		s.rot('a', "pending")
		s.only("ac", false)
		s.must(s.write('c', "other", "written"))
		s.expect('c', "file", "waits")
	})
}

func TestAPayloadOnADeadCopyDoesNotHoldUpTheRules(t *testing.T) {
	rules := layoutOf("ccw", 2, 2)
	scenario(t, 4, rules, func(s *stage) {
		s.only("ac", false)
		s.must(s.write('a', "file", "only on a"))
		s.only("bcd", false)

		without := layoutOf("cccc", 2, 2)
		without.Members = []*record.Member{without.Members[1], rules.Members[2], without.Members[3]}
		if s.setRules(s.node('b').container, without, 20*time.Second) == nil {
			s.t.Fatal("the only copy of a payload was dropped")
		}
		s.must(s.setRules(s.node('b').container, layoutOf("ccwc", 2, 3), time.Minute))
		s.start(s.node('a'), false)
		s.expect('d', "file", "only on a")
		s.await("the copies to be complete", s.healthy)
	})
}
