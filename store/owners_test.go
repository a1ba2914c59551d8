package store_test

import (
	"testing"

	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// A store with a hole hears of the owner's end first, and of a borrower, if there is one, only later.
func TestOnlyAWholeStoreFreesAPayload(t *testing.T) {
	for _, borrowed := range []bool{true, false} {
		tr, disk := newTruth(), memdisk.New(func() {})
		s, ref := must(store.New(disk)), entry("owner", 1).Payloads[0]
		check(s.Follow(1, nil, nil, 1))
		check(appendBatch(s, 1, 1, tr.next(span.Range{}, "owner")))
		missed, ending := tr.next(span.Range{}), tr.next(span.Key("owner"))
		if borrowed {
			missed.Facts.Entries = []*record.Entry{{Key: "z", Version: 4, Payloads: []*record.Ref{ref.Borrow()}}}
		}
		tr.next(span.Range{})
		check(s.Follow(1, tr.point().Epochs, tr.point(), 5))
		check(s.Merge(ending.Facts))
		must(s.Sync())
		s = must(store.New(disk.Crash()))
		check(s.SweepDoomed())
		if must(s.Payload(ref)) == nil {
			t.Fatal("it went while the store had a hole")
		}
		check(s.Merge(missed.Facts))
		check(s.Repaired(4))
		check(s.SweepDoomed())
		if kept := must(s.Payload(ref)) != nil; kept != borrowed || s.State().Wanted > 0 {
			t.Errorf("with borrowed %v, kept is %v and %d are wanted", borrowed, kept, s.State().Wanted)
		}
	}
}
