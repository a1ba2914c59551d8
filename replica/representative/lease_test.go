package representative

import (
	"log/slog"
	"testing"
	"time"

	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/memdisk"
)

// The sessions of a coordinator that has resigned keep their locks until its lease would have run out.
func TestAResignedLeaseHoldsOffReadersButNotCandidates(t *testing.T) {
	st, err := store.New(memdisk.New(nil))
	if err != nil {
		t.Fatal(err)
	}
	now := time.Hour
	r := New(wire.Node{Now: func() time.Duration { return now }, Life: func() uint64 { return 1 }, Log: slog.Default()}, st)
	expect := func(what string, req *wire.Request, want bool) {
		t.Helper()
		if reply, err := r.Call(t.Context(), req); err != nil || reply.Ok != want {
			t.Errorf("%s: got %v, %v, want %v", what, reply.GetOk(), err, want)
		}
	}
	expect("a lease", &wire.Request{Beat: &wire.Beat{Epoch: 1}}, true)
	expect("its resignation", &wire.Request{Beat: &wire.Beat{Epoch: 1, Resign: true}}, false)
	expect("a candidate's poll", &wire.Request{Prepare: &wire.Prepare{}}, true)
	expect("a survey within the lease", &wire.Request{Survey: &wire.Survey{}}, false)
	now += wire.LeaseTime
	expect("a survey after it", &wire.Request{Survey: &wire.Survey{}}, true)
}
