package node

import (
	"context"
	"slices"
	"sync"
	"time"

	"votefs/cmd/internal/control"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
)

const (
	scrubFile = "scrub.json"
	// firstScrubAfter is a new node's rest, and scrubAfterStart lets a restarted one catch up.
	firstScrubAfter = time.Hour
	scrubAfterStart = time.Minute
	saveScrubEvery  = time.Minute
)

// A moment is a time that can be compared with one from before a restart.
type moment struct {
	Boot   string        `json:"boot"`
	Uptime time.Duration `json:"uptime_ns"`
	Wall   time.Time     `json:"wall"`
}

func thisMoment() moment {
	return moment{thisBoot(), clock.Boot(), time.Now().Round(0)}
}

// scrubState is written as a pass goes on, and never between two.
type scrubState struct {
	// Since is when the latest pass began or, if there has been none, when the node did.
	Since  moment `json:"since"`
	Passes uint64 `json:"passes"`
	// Running is set during a pass, which has finished the containers in Done and got to Place in Current.
	Running bool                `json:"running,omitempty"`
	Done    []string            `json:"done,omitempty"`
	Current string              `json:"current,omitempty"`
	Place   control.ScrubCursor `json:"place,omitzero"`
}

// rest returns how long it is until the next pass. The wall clock is asked only across a reboot, and a jump
// of that can at worst move one pass by less than one interval.
func (s scrubState) rest(now moment, every time.Duration) time.Duration {
	if s.Passes == 0 {
		every = firstScrubAfter
	}
	passed := now.Uptime - s.Since.Uptime
	if now.Boot != s.Since.Boot || now.Boot == "" || passed < 0 {
		passed = now.Wall.Sub(s.Since.Wall)
		if passed < 0 {
			// Otherwise a machine that reboots often would wait until its clock had caught up.
			passed = every
		}
		passed = max(passed, now.Uptime)
		if s.Passes == 0 {
			passed = now.Uptime
		}
	}
	if s.Running {
		return 0
	}
	return max(0, every-passed)
}

func (n *Node) startScrubbing() {
	every := n.config.ScrubEvery
	if every <= 0 {
		return
	}
	var state scrubState
	// The file holds nothing that is worth a node's not starting.
	if found, err := n.dir.Load(scrubFile, &state); !found || err != nil {
		state = scrubState{Since: thisMoment()}
		n.saveScrub(&state)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var scrubbing sync.WaitGroup
	scrubbing.Go(func() {
		for wake.Sleep(ctx, max(state.rest(thisMoment(), every), min(every, scrubAfterStart))) {
			n.scrubPass(ctx, &state)
		}
	})
	n.onStop(func() {
		cancel()
		scrubbing.Wait()
	})
}

func (n *Node) scrubPass(ctx context.Context, state *scrubState) {
	if !state.Running {
		*state = scrubState{Since: thisMoment(), Passes: state.Passes + 1, Running: true}
	}
	defer n.saveScrub(state)
	scrubs, saved := control.NewScrubs(n.operator, n.config.Log), time.Now()
	moved := func() {
		if time.Since(saved) > saveScrubEvery {
			n.saveScrub(state)
			saved = time.Now()
		}
	}
	for _, c := range n.operator.Containers() {
		if slices.Contains(state.Done, c.ID) {
			continue
		}
		if state.Current != c.ID {
			state.Current, state.Place = c.ID, control.ScrubCursor{}
		}
		scrubs.Background(ctx, c, &state.Place, moved)
		if ctx.Err() != nil {
			return
		}
		state.Done = append(state.Done, c.ID)
	}
	*state = scrubState{Since: state.Since, Passes: state.Passes}
}

func (n *Node) saveScrub(state *scrubState) {
	if err := n.dir.Save(scrubFile, state); err != nil {
		n.config.Log.Warn("cannot note how far the background scrub has come, so a restart will repeat some of it", "error", err)
	}
}
