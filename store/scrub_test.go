package store_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/memdisk"
	"votefs/store/record"
)

var allKeys = span.Range{Lo: record.Low, Hi: span.After(record.High)}

// harmed returns a store that held a, b and c at versions 1 to 3, and was restarted after harm to its disk.
func harmed(t *testing.T, harm ...record.Write) (*store.Store, *memdisk.Device, *truth) {
	t.Helper()
	disk, tr := memdisk.New(nil), newTruth()
	s := must(store.New(disk))
	check(s.Follow(1, nil, nil, 1))
	for _, key := range []string{"a", "b", "c"} {
		b := tr.next(span.Range{}, key)
		check(s.Append(1, b.Version, b, [][]byte{payloadOf(b.Fresh[0].Ref.Id)}))
	}
	must(s.Sync())
	check(disk.Write(harm))
	disk = disk.Crash()
	return must(store.New(disk)), disk, tr
}

func noPause() error { return nil }

func TestScrubWantsBadPayloads(t *testing.T) {
	s, _, _ := harmed(t, record.Write{Key: "pa@1", Value: []byte("bytes of a@X")}, record.Write{Key: "pb@2"})
	bytes, flaws, err := s.VerifyPayloads(t.Context(), allKeys)
	check(err)
	if len(flaws) != 2 || flaws[0].Owner != "a" || !flaws[0].Damaged || flaws[1].Owner != "b" || !flaws[1].Forgotten ||
		bytes != uint64(len(payloadOf("c@3"))) || s.State().Wanted != 2 {
		t.Fatalf("%d bytes, %d wanted, flaws %+v", bytes, s.State().Wanted, flaws)
	}
	if _, flaws, _ = s.VerifyPayloads(t.Context(), allKeys); len(flaws) != 2 || s.State().Wanted != 2 {
		t.Fatalf("the second time: %d wanted, flaws %+v", s.State().Wanted, flaws)
	}
	check(errors.Join(s.Offer("a@1", payloadOf("a@1")), s.Offer("b@2", payloadOf("b@2"))))
	if _, flaws, _ = s.VerifyPayloads(t.Context(), allKeys); len(flaws) != 0 {
		t.Fatalf("once repaired: %+v", flaws)
	}
}

func TestScrubStopsAStoreWithADamagedRecord(t *testing.T) {
	for name, harm := range map[string]record.Write{"flipped": {Key: "eb", Value: []byte("rubbish")}, "cut short": {Key: "e" + record.High}} {
		s, _, _ := harmed(t, harm)
		if _, err := s.List(allKeys); !errors.Is(err, store.ErrCorrupt) || s.Failure() == nil {
			t.Errorf("%s: got %v, and the store's failure is %v", name, err, s.Failure())
		}
	}
}

func TestScrubAudit(t *testing.T) {
	s, disk, tr := harmed(t, record.Write{Key: "pstray", Value: []byte("nobody's")})
	// One payload that only an intent names, and one that only a void intent does.
	for epoch, key := range []string{"void", "intent"} {
		b := tr.next(span.Range{}, key)
		b.Epoch, b.Version = uint64(epoch+1), 4
		check(s.Follow(b.Epoch, []*record.Epoch{{Number: 1, First: 1}, {Number: b.Epoch, First: 4}}, nil, 1))
		check(s.Append(b.Epoch, 3, b, [][]byte{payloadOf(b.Fresh[0].Ref.Id)}))
	}
	for _, step := range []struct {
		drop bool
		want store.Audit
	}{{false, store.Audit{Unowned: 1}}, {true, store.Audit{Unowned: 1, Dropped: 1}}, {true, store.Audit{}}} {
		if got := must(s.Audit(step.drop, noPause)); got != step.want {
			t.Fatalf("got %+v, want %+v", got, step.want)
		}
	}
	for _, id := range []string{"a@1", "void@4", "intent@5"} {
		if must(disk.Get("p"+id)) == nil {
			t.Errorf("payload %s is gone", id)
		}
	}
}

func TestScrubRecountsWanted(t *testing.T) {
	s, disk, _ := harmed(t, record.Write{Key: "pa@1"}, record.Write{Key: "pb@2"})
	_, _, err := s.VerifyPayloads(t.Context(), allKeys)
	check(err)
	must(s.Sync())
	check(disk.Write([]record.Write{{Key: "wa@1"}}))
	if audit := must(s.Audit(true, noPause)); !audit.Miscounted || s.Durable().Wanted != 1 {
		t.Fatalf("%+v, with %d wanted", audit, s.Durable().Wanted)
	}
}

func TestScrubRestoresOnlyWhatWasNotDeleted(t *testing.T) {
	s, _, tr := harmed(t, record.Write{Key: "ea"})
	lost := []*record.Entry{tr.entries["a"], tr.entries["c"]}
	deletion := tr.next(span.Key("c"))
	check(s.Append(1, deletion.Version, deletion, nil))
	if restored := must(s.Restore(lost, 3)); len(restored) != 1 || restored[0].Key != "a" {
		t.Fatalf("restored %v", restored)
	}
	var keys []string
	for _, e := range must(s.List(allKeys)).Entries {
		keys = append(keys, e.Key)
	}
	if !slices.Equal(keys, []string{record.Low, "a", "b", record.High}) || s.State().Wanted != 0 {
		t.Fatalf("the map has %q, with %d wanted", keys, s.State().Wanted)
	}
}

func TestScrubListsInPages(t *testing.T) {
	s, _, tr := harmed(t)
	var keys []string
	for i := range 2500 {
		keys = append(keys, fmt.Sprintf("k%04d", i))
	}
	check(s.Merge(tr.next(span.Range{}, keys...).Facts))
	var listed []string
	pages := 0
	for rest := (span.Range{Lo: "k", Hi: "l"}); !rest.Empty(); pages++ {
		page := must(s.List(rest))
		for _, e := range page.Entries[:len(page.Entries)-1] {
			listed = append(listed, e.Key)
		}
		rest.Lo = page.Next
	}
	if pages < 2 || !slices.Equal(listed, keys) {
		t.Fatalf("%d keys in %d pages", len(listed), pages)
	}
}
