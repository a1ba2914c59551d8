package node

import (
	"testing"
	"time"
)

func TestScrubSchedule(t *testing.T) {
	const day, week, month = 24 * time.Hour, 7 * 24 * time.Hour, 30 * 24 * time.Hour
	since := moment{"first", day, time.Unix(2e9, 0)}
	later := func(boot string, uptime, wall time.Duration) moment {
		return moment{boot, uptime, since.Wall.Add(wall)}
	}
	fresh, rested := scrubState{Since: since}, scrubState{Since: since, Passes: 1}
	for _, test := range []struct {
		name  string
		state scrubState
		now   moment
		want  time.Duration
	}{
		{"a new node", fresh, since, time.Hour},
		{"a new node, rebooted with its clock ahead", fresh, later("second", time.Minute, month), 59 * time.Minute},
		{"restarted", rested, later("first", 3*day, 2*day), 5 * day},
		{"the clock jumps ahead", rested, later("first", 3*day, month), 5 * day},
		{"the clock jumps back", rested, later("first", 3*day, -month), 5 * day},
		{"rebooted", rested, later("second", time.Minute, 2*day), 5 * day},
		{"rebooted with its clock behind", rested, later("second", time.Minute, -month), 0},
		{"in the middle of a pass", scrubState{Since: since, Passes: 1, Running: true}, since, 0},
	} {
		if got := test.state.rest(test.now, week); got != test.want {
			t.Errorf("%s: rests for %v, want %v", test.name, got, test.want)
		}
	}
}
