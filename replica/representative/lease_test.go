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
	r := New(wire.LocalNode{Now: func() time.Duration { return now }, Incarnation: func() uint64 { return 1 }, Log: slog.Default()}, st)
	heartbeat := func(h *wire.Heartbeat) bool {
		reply, err := r.Heartbeat(t.Context(), h, nil)
		return err == nil && reply.Granted
	}
	unleased := func() bool {
		reply, err := r.Survey(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		return reply.NoLease
	}
	if !heartbeat(&wire.Heartbeat{Epoch: 1}) || heartbeat(&wire.Heartbeat{Epoch: 1, Resign: true}) {
		t.Fatal("the lease was not granted and then given up")
	}
	if reply, err := r.Prepare(t.Context(), &wire.Prepare{}, nil); err != nil || !reply.Granted {
		t.Errorf("a candidate's pre-vote got %v, %v", reply, err)
	}
	if unleased() {
		t.Error("a survey within the lease finds none")
	}
	now += wire.LeaseTime
	if !unleased() {
		t.Error("a survey after the lease still finds it")
	}
}
