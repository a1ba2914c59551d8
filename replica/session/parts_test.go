package session

import (
	"testing"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

func TestALeaseEndsBeforeItsGrantorTakesItTo(t *testing.T) {
	now := 10 * time.Second
	l := lease{now: func() time.Duration { return now }}
	l.extend(now-100*time.Millisecond, time.Second)
	for after, want := range map[time.Duration]bool{879 * time.Millisecond: true, 880 * time.Millisecond: false} {
		now = 10*time.Second + after
		if l.valid() != want {
			t.Errorf("%v after the answer, valid is %v", after, !want)
		}
	}
	l.extend(l.until+wire.StreamSilence+1, time.Second)
	if l.outages != 1 {
		t.Errorf("a long silence counted as %d outages", l.outages)
	}
}

func TestAGrantDoesNotBringBackWhatWasReleasedMeanwhile(t *testing.T) {
	all, given := span.Range{Lo: "a", Hi: "z"}, span.Key("m")
	var locks lockCache
	st := &stream{released: []*wire.Release{{Keys: wire.NewRange(given)}}}
	grant := &wire.Grant{Read: []*wire.Range{wire.NewRange(all)}, Write: []*wire.Range{wire.NewRange(all)}}
	st.granted(0, grant, &locks)
	if locks.read.Overlaps(given) || locks.write.Overlaps(given) || !locks.write.Covers(span.Key("b")) {
		t.Error("a grant that crossed a release was not cut by exactly that")
	}
	grant.Releases = 1
	st.granted(0, grant, &locks)
	if !locks.write.Covers(all) {
		t.Error("a grant that followed the release was cut by it")
	}
}

func TestARecallSparesWhatIsInUse(t *testing.T) {
	var locks lockCache
	locks.touch(0, []lock{{need: span.Key("f")}})
	asked := &wire.Lock{Need: wire.NewRange(span.Key("c")), Want: wire.NewRange(span.Range{Lo: "a", Hi: "z"}), Write: true}
	if got := locks.recall(0, asked).keys; got != (span.Range{Lo: "a", Hi: "f"}) {
		t.Errorf("with f in use, %v goes", got)
	}
	if got := locks.recall(3*usedTime, asked).keys; got != asked.Want.Keys() {
		t.Errorf("with nothing in use, %v goes", got)
	}
}

func TestTheQueueSendsAgainOnlyWhatHasNotCommitted(t *testing.T) {
	q := queue{payloads: map[string][]byte{}, due: 3}
	for i, id := range []string{"x", "y", "z"} {
		q.add(&pending{size: 10, txn: &wire.Txn{Seq: uint64(i + 1), Payloads: []*wire.Payload{{Id: id, Data: []byte(id)}}}})
	}
	q.nextShip()
	q.commit(2)
	q.shipped = 0
	if again := q.nextShip().Txns; len(again) != 1 || again[0].Seq != 3 || q.bytes != 10 || len(q.payloads) != 1 || q.payloads["z"] == nil {
		t.Errorf("after 2 of 3 have committed, it sends %v and keeps %d bytes and %v", again, q.bytes, q.payloads)
	}
}

func TestAnEqualValueAtALaterVersionIsAConflict(t *testing.T) {
	s := &Session{options: Options{Grain: func(keys span.Range) (need, want span.Range) { return keys, keys }}}
	s.locks.read.Add(span.Key("k"))
	p := &pending{conditions: conditions{seen: []observation{{span.Key("k"), []*record.Entry{{Key: "k", Value: []byte("v"), Version: 3}}}}}}
	for version, want := range map[uint64]bool{3: true, 6: false} {
		s.cache.put(&record.Entry{Key: "k", Value: []byte("v"), Version: version})
		if got := (validator{intact: 5, earlier: &cache{}}).stillValid(p, &Tx{s: s, cache: &s.cache}); got != want {
			t.Errorf("with the entry at version %d, valid is %v", version, got)
		}
	}
}
