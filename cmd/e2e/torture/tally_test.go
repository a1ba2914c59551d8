package torture

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"votefs/cmd/e2e/torture/workload"
)

// A tally says how much a run has done, and so how much its passing means.
type tally struct {
	succeeded, failed map[workload.Kind]int
	duringFaults      int            // operations that both began and succeeded while a fault was in force
	faults            map[string]int // that took effect, by kind
	protocols         map[string]int // those faults again, by the protocol that was in force
	entries, payloads int
	fenced            int // nodes that a fence command has killed
	scrubbed          int
	slowestOp         time.Duration
	slowestService    time.Duration // of a node that could reach a quorum during a lasting fault
	slowestRecovery   time.Duration
}

func newTally() tally {
	return tally{succeeded: map[workload.Kind]int{}, failed: map[workload.Kind]int{}, faults: map[string]int{}, protocols: map[string]int{}}
}

func (t *tally) count(r round) {
	for _, op := range r.Ops {
		t.slowestOp = max(t.slowestOp, op.Return-op.Call)
		if !op.OK() {
			t.failed[op.Kind]++
			continue
		}
		t.succeeded[op.Kind]++
		if slices.ContainsFunc(r.outages, func(o outage) bool { return o.from < op.Call && op.Return < o.to }) {
			t.duringFaults++
		}
	}
}

func total[K comparable](counts map[K]int) (sum int) {
	for _, n := range counts {
		sum += n
	}
	return sum
}

func listed[K ~string](counts map[K]int) string {
	var items []string
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		items = append(items, fmt.Sprint(key, " ", counts[key]))
	}
	return fmt.Sprintf("%d (%s)", total(counts), strings.Join(items, ", "))
}

func (t *tally) String() string {
	return fmt.Sprintf(`in all:
operations that succeeded: %s
  of those, while a fault was in force: %d
operations that failed or were cut short: %s
faults: %s
  by protocol: %s
nodes fenced: %d
compared in the stores: %d entries, %d payloads; scrubbed: %d records
slowest operation: %v; slowest return to health: %v; slowest service under a lasting fault: %v`,
		listed(t.succeeded), t.duringFaults, listed(t.failed), listed(t.faults), listed(t.protocols), t.fenced, t.entries, t.payloads, t.scrubbed,
		t.slowestOp.Round(time.Millisecond), t.slowestRecovery.Round(time.Millisecond), t.slowestService.Round(time.Millisecond))
}
