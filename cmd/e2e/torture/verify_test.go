package torture

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
)

// finished is what a round left, which no later fault may change.
type finished struct {
	round    int
	manifest workload.Manifest
}

// verifyRound checks the history against what every mount shows. The cluster is healthy, and the workers have ended.
func (r *rig) verifyRound() {
	r.note("verifying")
	ops, err := workload.Load(r.round.journals)
	r.must(err)
	r.round.Ops = ops
	for i, n := range r.breaks() {
		if n > r.round.breaks[i] {
			r.round.Broken = append(r.round.Broken, i)
		}
	}
	r.tally.count(r.round)
	faults, err := json.Marshal(workload.History{Pauses: r.round.Pauses, Crashed: r.round.Crashed, Broken: r.round.Broken})
	r.must(err)
	r.must(os.WriteFile(filepath.Join(r.evidence, "history-faults.json"), faults, 0o600))

	reader := r.round.number % r.Size()
	dir := r.dir(reader, r.round.number)
	r.within("checking the history", func() error { return r.round.Check(dir, r.evidence) })
	var manifest workload.Manifest
	r.within("reading the round's files", func() (err error) {
		manifest, err = workload.Survey(dir)
		return err
	})
	now := finished{r.round.number, manifest}
	for i := range r.Size() {
		r.wantUnchanged(i, now)
	}
	for _, then := range r.earlier {
		r.wantUnchanged(reader, then)
	}
	// The first round stays to the end, and each other for one more round.
	if r.earlier = append(r.earlier, now); len(r.earlier) > 2 {
		r.within("removing an earlier round", func() error { return os.RemoveAll(r.dir(reader, r.earlier[1].round)) })
		r.earlier = slices.Delete(r.earlier, 1, 2)
	}
}

func (r *rig) wantUnchanged(i int, f finished) { r.wantTree(r.dir(i, f.round), f.manifest) }

// flush has every mount sync a write, and so commit or divert all that it has pending. The first try may be the one
// that reports a diversion.
func (r *rig) flush() {
	for i := range r.Size() {
		harness.Eventually(r.t, func() (err error) {
			r.within("syncing on "+r.Name(i), func() error {
				err = harness.TrySynced(filepath.Join(r.Mount(i), "flush-"+r.Name(i)), "flushed")
				return nil
			})
			return err
		})
	}
}

// breaks counts, by node, the times that a coordinator has taken its session's locks.
func (r *rig) breaks() []int {
	counts := make([]int, r.Size())
	for logger := range r.Size() {
		for _, match := range brokenSession.FindAllStringSubmatch(r.Log(logger), -1) {
			counts[slices.IndexFunc(r.all(), func(i int) bool { return r.Name(i) == match[1] })]++
		}
	}
	return counts
}

var brokenSession = regexp.MustCompile(`silent session.* session=(\w+)/`)

// relay checks what the workers' histories cannot: with no fault, a write is seen everywhere without being synced.
func (r *rig) relay() {
	// An overloaded machine can cut a node off too, and the coordinator says when it has.
	before := r.breaks()
	r.within("passing on unsynced writes", func() error {
		for writer := range r.Size() {
			want := fmt.Sprintf("round %06d, from %s", r.round.number, r.Name(writer))
			if err := os.WriteFile(filepath.Join(r.Mount(writer), "baton"), []byte(want), 0o644); err != nil {
				return err
			}
			for i := range r.Size() {
				if got, err := os.ReadFile(filepath.Join(r.Mount(i), "baton")); (err != nil || string(got) != want) && slices.Equal(r.breaks(), before) {
					return fmt.Errorf("%s read %q, %v; want %q", r.Name(i), got, err, want) //nolint:errorlint // it may be nil
				}
			}
		}
		return nil
	})
}

// scrub requires that the structure is sound, with nothing to repair. It waits only for a scrub that checks everything.
func (r *rig) scrub() {
	r.note("scrubbing")
	harness.Eventually(r.t, func() error {
		result := r.Run(r.round.number%r.Size(), "scrub", "--json")
		var report struct {
			Containers []struct {
				Records  int
				Findings []any
			}
		}
		if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil || len(report.Containers) != 1 || len(report.Containers[0].Findings) > 0 {
			r.t.Fatalf("scrub: %+v", result)
		}
		if result.Code != 0 {
			return fmt.Errorf("scrub: %+v", result)
		}
		r.tally.scrubbed += report.Containers[0].Records
		return nil
	})
}
