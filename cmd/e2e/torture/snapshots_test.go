package torture

import (
	"fmt"
	"os"
	"path/filepath"

	"votefs/cmd/e2e/torture/workload"
)

// keptSnapshots is how many there are at a time. The first stays to the end.
const keptSnapshots = 3

// A snapshot is one of the directory of a round, as it first read.
type snapshot struct {
	name string
	finished
}

func (r *rig) inSnapshot(node int, s snapshot) string {
	return filepath.Join(r.Mount(node), ".snapshots", s.name, fmt.Sprint("round-", s.round))
}

// takeSnapshot needs a healthy cluster. It also removes an older one, whose history is then trimmed amid the faults that follow.
func (r *rig) takeSnapshot(node int) {
	if *commit != "" {
		return
	}
	r.snapshotsTaken++
	s := snapshot{fmt.Sprint("s", r.snapshotsTaken), finished{round: r.round.number}}
	r.note("snapshot %s on %s", s.name, r.Name(node))
	r.command(node, "snapshot create / "+s.name)
	r.within("reading the snapshot "+s.name, func() (err error) {
		s.manifest, err = workload.Survey(r.inSnapshot(node, s))
		return err
	})
	if r.snapshots = append(r.snapshots, s); len(r.snapshots) > keptSnapshots {
		r.wantAsTaken(node, r.snapshots[1])
		r.command(node, "snapshot remove / "+r.snapshots[1].name)
		r.snapshots = append(r.snapshots[:1], r.snapshots[2:]...)
	}
}

func (r *rig) wantAsTaken(node int, s snapshot) { r.wantTree(r.inSnapshot(node, s), s.manifest) }

func (r *rig) wantTree(dir string, want workload.Manifest) {
	r.within("the files in "+dir, func() error {
		found, err := workload.Survey(dir)
		if err != nil {
			return err
		}
		return found.Match(want)
	})
}

// verifySnapshots also restores the latest, to a tree that stays until the next round's takes its place.
func (r *rig) verifySnapshots(node int) {
	for i, s := range r.snapshots {
		r.wantAsTaken(node, s)
		if i == len(r.snapshots)-1 {
			restored := filepath.Join(r.Mount(node), "restored")
			r.within("removing the last restored tree", func() error { return os.RemoveAll(restored) })
			r.command(node, fmt.Sprintf("snapshot restore /round-%d %s --to /restored", s.round, s.name))
			r.wantTree(restored, s.manifest)
		}
	}
}
