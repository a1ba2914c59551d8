package torture

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/store/record"
)

// cutsPerLayout is how often the rules change. Under weighted, the first cuts are made with the default rules.
const cutsPerLayout = 5

func TestPowerCuts(t *testing.T) {
	chosen := protocols(t)
	r := newRig(t, time.Duration(*powerCuts)*time.Minute+overtime, *pace/10, false)
	var disks []*disk
	for i := range *nodes {
		disks = append(disks, newDisk(t))
		data := filepath.Join(disks[i].dir, "data")
		r.must(errors.Join(os.Mkdir(data, 0o700), os.Symlink(data, r.Data(i))))
	}
	r.addNodes(*nodes)
	for began := time.Now(); r.round.number < *powerCuts; {
		random := dice(r.round.number, 0)
		if n := r.round.number; n%cutsPerLayout == 0 && (n > 0 || chosen[0] != record.Protocol_WEIGHTED) {
			line := r.anyRules(random, chosen[n/cutsPerLayout%len(chosen)])
			r.note("%s", line)
			r.command(0, line)
		}
		r.tally.protocols[r.Status(0).Root().Protocol]++
		r.beginRound()
		time.Sleep(time.Duration(random.Int64N(int64(1500 * time.Millisecond))))
		r.cutPower(disks)
		r.verifyRound()
		r.scrub()
		t.Logf("%v: power cut %d passed; %d operations so far", time.Since(began).Round(time.Second), r.round.number, total(r.tally.succeeded))
	}
	r.compareStores()
}

// cutPower restarts every node from what had reached its disk. A node that acknowledges a write between the cut and
// its death has ignored a failed sync, so every acknowledgement counts.
func (r *rig) cutPower(disks []*disk) {
	all := r.running()
	if len(all) < r.Size() {
		r.t.Fatal("a node has died by itself")
	}
	r.note("cut the power")
	for _, d := range disks {
		d.cut()
	}
	r.killAll(all)
	r.tally.faults["power cut"]++
	for i, d := range disks {
		r.killWorker(i, true)
		d.restore()
	}
	for _, i := range all {
		r.Restart(i)
	}
	r.awaitHealth()
}

func TestACutKeepsOnlyWhatHadReachedTheDisk(t *testing.T) {
	d := newDisk(t)
	path := func(name string) string { return filepath.Join(d.dir, name) }
	harness.WriteSynced(t, path("synced"), "synced")
	d.must(os.WriteFile(path("cached"), []byte("cached"), 0o600))
	d.cut()
	if harness.TrySynced(path("late"), "late") == nil {
		t.Error("a write was synced after the cut")
	}
	d.restore()
	harness.WantContent(t, path("synced"), "synced")
	for _, name := range []string{"cached", "late"} {
		if data, err := os.ReadFile(path(name)); len(data) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the image has %s: %q, %v", name, data, err)
		}
	}
}
