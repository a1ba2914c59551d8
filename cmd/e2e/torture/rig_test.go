package torture

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
)

// A rig is a cluster under test, with the record of what has been done to it.
type rig struct {
	*harness.Cluster
	strict
	interrupted context.Context
	evidence    string // kept if the test fails
	diary       *os.File
	pace        time.Duration
	tally       tally
	round       round
	power       powerSwitch
	earlier     []finished

	snapshots      []snapshot
	snapshotsTaken int
}

// newRig returns a rig with no nodes yet.
func newRig(t *testing.T, lifetime, pace time.Duration, namespaces bool) *rig {
	harness.Require(t)
	harness.RequirePrograms(t, "sqlite3", "git")
	t.Parallel()
	r := &rig{strict: strict{t}, pace: pace, tally: newTally()}
	t.Cleanup(r.report) // last of all, below the logs of a failure
	r.installSwitch()
	options := harness.Options{Namespaces: namespaces, Deadline: lifetime}
	if *commit != "" {
		options.Binary = harness.BinaryAt(t, *commit)
	}
	r.Cluster = harness.Start(t, 0, options)
	var stop func()
	r.interrupted, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	t.Cleanup(stop)
	var err error
	r.evidence, err = os.MkdirTemp("", "votefs-torture-")
	r.must(err)
	r.diary, err = os.Create(filepath.Join(r.evidence, "schedule"))
	r.must(err)
	t.Logf("seed %d; the schedule is in %s", *seed, r.diary.Name())
	r.note("%s with --seed %d --nodes %d --protocol %s", t.Name(), *seed, *nodes, *protocol)
	t.Cleanup(r.finish)
	return r
}

// ridesThrough reports whether a node's calls wait out any outage. Its programs then carry on from the middle of what
// they were doing, where those of the other nodes mostly get EIO and give up.
func ridesThrough(i int) bool { return i%2 == 1 }

func (r *rig) addNodes(n int) {
	for i := range n {
		if ridesThrough(i) {
			r.Add("-o", "timeout=60s")
		} else {
			r.Add("-o", "timeout=3s")
		}
	}
	r.WaitHealthy()
	r.setProof("majority")
}

// finish ends the workers that a failure has left running, and keeps what explains it.
func (r *rig) finish() {
	for _, w := range r.round.workers {
		_ = w.kill()
	}
	err := r.diary.Close()
	if !r.t.Failed() || r.interrupted.Err() != nil {
		r.must(errors.Join(err, os.RemoveAll(r.evidence)))
		return
	}
	for i := range r.Size() {
		err = errors.Join(err, os.WriteFile(filepath.Join(r.evidence, r.Name(i)+".log"), []byte(r.Log(i)), 0o600))
	}
	r.must(err)
}

func (r *rig) report() {
	r.t.Log(r.tally.String())
	if _, err := os.Stat(r.evidence); err == nil {
		r.t.Logf("seed %d failed; the schedule, the last round's history and the logs are in %s", *seed, r.evidence)
	}
}

// dice returns random numbers that depend only on the seed and on what they are for.
func dice(round, episode int) *rand.Rand {
	return rand.New(rand.NewPCG(*seed, uint64(round)<<32|uint64(episode)))
}

// note adds to the schedule, with the time as both the logs and the histories give it.
func (r *rig) note(format string, args ...any) {
	_, err := fmt.Fprintf(r.diary, "%s %d %s\n", time.Now().Format("15:04:05.000"), workload.Now(), fmt.Sprintf(format, args...))
	r.must(err)
	if r.interrupted.Err() != nil {
		r.t.Fatal("interrupted")
	}
}

// within runs something that may hang, and that must succeed.
func (r *rig) within(what string, do func() error) {
	r.t.Helper()
	done := make(chan error, 1)
	go func() { done <- do() }()
	select {
	case err := <-done:
		if err != nil {
			r.t.Fatalf("%s: %v", what, err)
		}
	case <-time.After(workload.HangTimeout):
		r.hung(what)
	}
}

// hung ends the test with each node's status in the schedule, and its goroutines in its log.
func (r *rig) hung(what string) {
	r.t.Helper()
	r.t.Errorf("hang: %s", what)
	for _, i := range r.running() {
		r.note("the status of %s:\n%s", r.Name(i), r.Run(i, "status").Stdout)
	}
	for _, i := range r.running() {
		r.Signal(i, syscall.SIGQUIT)
	}
	time.Sleep(2 * time.Second)
	r.t.FailNow()
}

func (r *rig) all() (nodes []int) {
	for i := range r.Size() {
		nodes = append(nodes, i)
	}
	return nodes
}

func (r *rig) running() []int {
	return slices.DeleteFunc(r.all(), func(i int) bool { return !r.Running(i) })
}

func (r *rig) names(nodes []int) (names string) {
	for _, i := range nodes {
		names += r.Name(i)
	}
	return names
}

// command runs a votefs command that must succeed.
func (r *rig) command(i int, line string) {
	r.t.Helper()
	if result := r.Run(i, strings.Fields(line)...); result.Code != 0 {
		r.t.Fatalf("votefs %s on %s: %+v", line, r.Name(i), result)
	}
}

// awaitHealth requires that, with no fault in force, every node runs and finds the cluster healthy by itself.
func (r *rig) awaitHealth() {
	r.t.Helper()
	began := time.Now()
	r.await("returning to health", time.Minute, func() error {
		r.restartFenced()
		for i := range r.Size() {
			if !r.Running(i) {
				r.t.Fatalf("node %s has died by itself", r.Name(i))
			}
			// The wait is short, since the node may be waiting for a fence.
			if result := r.Run(i, "wait", "--healthy", "--timeout", "2s"); result.Code != 0 {
				return fmt.Errorf("%s has not recovered: %s", r.Name(i), result.Stderr)
			}
		}
		if r.obeyFences() {
			return errors.New("nodes are still being fenced")
		}
		return nil
	})
	r.tally.slowestRecovery = max(r.tally.slowestRecovery, time.Since(began))
	r.note("healthy after %v", time.Since(began).Round(time.Millisecond))
}
