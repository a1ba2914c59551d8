package faulttest

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

func TestAFrozenDiskHoldsUpNoOtherNode(t *testing.T) {
	t.Parallel()
	c, disks := startOnDisks(t, harness.Options{}, gibibyte, gibibyte, gibibyte)
	want := files{}
	for offset, role := range []string{"the coordinator", "a follower"} {
		victim := (c.Coordinator() + offset) % 3
		others := []int{(victim + 1) % 3, (victim + 2) % 3}
		// The frozen node holds a lock that the others will need.
		harness.WriteSynced(t, filepath.Join(c.Mount(victim), "contested"), "before")
		var writers []*harness.Writer
		for _, i := range others {
			writers = append(writers, harness.StartWriter(t, c.Mount(i)))
		}
		// Large writes take another way through the store, and one should be under way as the disk freezes.
		bulk := harness.StartBackground(t, "sh", "-ec", `until [ -e "$0.stop" ]; do dd if=/dev/zero of="$0" bs=1M count=8 conv=fsync status=none; echo; done`,
			filepath.Join(c.Mount(others[0]), role))
		bulkGoesOn := func() {
			before := bulk.Output()
			harness.Eventually(t, func() error {
				if bulk.Ended(0) || bulk.Output() == before {
					return errors.New("large writes have stopped: " + bulk.Output())
				}
				return nil
			})
		}
		bulkGoesOn()

		thaw := disks[victim].freeze(t)
		frozen := time.Now()
		want["contested"] = role
		harness.WriteSynced(t, filepath.Join(c.Mount(others[0]), "contested"), role)
		stall := time.Since(frozen)
		want.add(t, c.Mount(others[1]))
		bulkGoesOn()
		harness.WriteSynced(t, filepath.Join(c.Mount(others[0]), role+".stop"), "")
		if !bulk.Ended(time.Minute) || bulk.Err() != nil {
			t.Fatal("a large write has failed: ", bulk.Output())
		}
		time.Sleep(sized(3*time.Second, 30*time.Second) - time.Since(frozen))
		for _, w := range writers {
			stall = max(stall, w.Finish())
		}
		if t.Logf("with the disk of %s frozen, the longest stall was %v", role, stall.Round(time.Millisecond)); *long && stall > 5*time.Second {
			t.Error("that is over 5 s")
		}

		thaw()
		c.WaitHealthy()
		want.verifyEverywhere(t, c, victim)
		want.verifyAlone(t, c, victim)
		for _, w := range writers {
			w.Verify(c.Mount(victim))
		}
	}
	wantAllRunning(t, c)
}
