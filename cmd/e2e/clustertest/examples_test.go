package clustertest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/replica/wire"
)

// example is one of weighted voting 3.2, on nodes b, c and d. Node a has the
// root container to itself, and is the user.
type example struct {
	path  string
	votes [3]int
	r, w  int
}

var examples = []example{{"/one", [3]int{1, 0, 0}, 1, 1}, {"/two", [3]int{2, 1, 1}, 2, 3}, {"/three", [3]int{1, 1, 1}, 1, 3}}

func startExamples(t *testing.T, options harness.Options) *harness.Cluster {
	t.Helper()
	c := harness.Start(t, 1, options)
	for range 3 {
		c.Add("--role", "client")
	}
	for _, e := range examples {
		must(t, c, 0, fmt.Sprintf("container create %s --votes b=%d,c=%d,d=%d -r %d -w %d", e.path, e.votes[0], e.votes[1], e.votes[2], e.r, e.w))
	}
	c.WaitHealthy()
	return c
}

// serves is the paper's rule. Bit i of dead stands for representative i.
func (e example) serves(dead int) (reads, writes bool) {
	up := 0
	for i, votes := range e.votes {
		if dead&(1<<i) == 0 {
			up += votes
		}
	}
	return up >= e.r, up >= max(e.r, e.w)
}

// try reads what was last written and then writes next, and requires of each
// just the result that the paper gives.
func (e example) try(mount string, dead int, last *string, next string) error {
	reads, writes := e.serves(dead)
	var wantRead, wantWrite error
	switch {
	case !reads:
		wantRead, wantWrite = syscall.EIO, syscall.EIO
	case !writes:
		wantWrite = syscall.EROFS
	}
	path := filepath.Join(mount, e.path, "f")
	if got, err := os.ReadFile(path); !errors.Is(err, wantRead) || err == nil && string(got) != *last {
		return fmt.Errorf("reading gave %q, %v; want %q, %v", got, err, *last, wantRead) //nolint:errorlint // either may be nil
	}
	if err := trySynced(path, next); !errors.Is(err, wantWrite) {
		return fmt.Errorf("writing gave %v, want %v", err, wantWrite) //nolint:errorlint // either may be nil
	} else if err == nil {
		*last = next
	}
	return nil
}

func TestThePapersExamplesOverEverySetOfDeadNodes(t *testing.T) {
	t.Parallel()
	c := startExamples(t, harness.Options{Flags: []string{"-o", "timeout=4s"}})
	last := make([]string, len(examples))
	for _, e := range examples {
		writeSynced(t, filepath.Join(c.Mount(0), e.path, "f"), "")
	}
	before := 0
	for _, dead := range []int{0b000, 0b001, 0b011, 0b010, 0b110, 0b111, 0b101, 0b100, 0b000} {
		for i := range 3 {
			if bit := 1 << i; dead&^before&bit != 0 {
				c.Kill(i + 1)
			} else if before&^dead&bit != 0 {
				c.Restart(i + 1)
			}
		}
		before = dead
		for _, e := range examples {
			harness.Eventually(t, func() error {
				reads, writes := e.serves(dead)
				if got := c.Votes(0, e.path); got.Readable != reads || got.Writable != writes || !writes && got.Coordinator != "" {
					return fmt.Errorf("with %03b dead, %s is %+v", dead, e.path, got)
				}
				return nil
			})
		}
		// A mount's lease outlives a killed coordinator by up to a second. Until then it rightly reads
		// from its cache and accepts writes, which commit when the quorum returns.
		time.Sleep(wire.LeaseTime)
		var trying sync.WaitGroup
		for i, e := range examples {
			trying.Go(func() {
				if err := e.try(c.Mount(0), dead, &last[i], fmt.Sprint("dead ", dead)); err != nil {
					t.Errorf("%s with %03b dead: %v", e.path, dead, err)
				}
			})
		}
		trying.Wait()
	}
}

// A busy machine can only add to a latency, so this asserts the floors that the
// quorums set, and logs the rest.
func TestCommitLatencyOverSlowLinks(t *testing.T) {
	t.Parallel()
	const near, far = 40 * time.Millisecond, 250 * time.Millisecond
	c := startExamples(t, harness.Options{Delays: true})
	c.Delay(2, near)
	c.Delay(3, far)
	for i, floor := range []time.Duration{0, near, far} {
		e := examples[i]
		file, err := os.Create(filepath.Join(c.Mount(0), e.path, "f"))
		check(t, err)
		var took []time.Duration
		for n := range int64(15) {
			start := time.Now()
			_, err := file.Write(fmt.Appendf(nil, "%015d\n", n))
			check(t, errors.Join(err, file.Sync()))
			took = append(took, time.Since(start))
		}
		check(t, file.Close())
		slices.Sort(took)
		t.Logf("%s: fsync takes %v at the median, where its fastest write quorum is %v away and its slowest node %v", e.path, took[len(took)/2], floor, far)
		if took[0] < floor {
			t.Errorf("%s: an fsync returned in %v, before a write quorum can have had it", e.path, took[0])
		}
	}
}
