package representative

import (
	"testing"
	"time"
)

func TestRepairRestsOnlyWhileOthersWrite(t *testing.T) {
	const ms = time.Millisecond
	var p pace
	for _, step := range []struct {
		why     string
		now     time.Duration
		version uint64
		rest    time.Duration
	}{
		{"the first step", 1000 * ms, 7, 0},
		{"nothing committed", 1040 * ms, 7, 0},
		{"a commit during a step of 40 ms", 1080 * ms, 8, 20 * ms},
		{"the last rest is not part of the step", 1110 * ms, 9, 5 * ms},
		{"a step that waited for a dead node", 5000 * ms, 10, maxRest},
	} {
		if rest := p.rest(step.now, step.version); rest != step.rest {
			t.Errorf("%s: rests for %v, want %v", step.why, rest, step.rest)
		}
	}
}
