package store

import (
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"
)

const (
	sweepDelay = 30 * time.Second
	// A value-log file is rewritten once this share of it is dead.
	sweepRatio = 0.5
)

// sweeper has badger reclaim the space of deleted values, which it never does unasked.
type sweeper struct {
	due, quit, done chan struct{}
}

func startSweeper(db *badger.DB) *sweeper {
	s := &sweeper{due: make(chan struct{}, 1), quit: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for s.wait(s.due, nil) && s.wait(nil, time.After(sweepDelay)) {
			for db.RunValueLogGC(sweepRatio) == nil && s.wait(nil, time.After(time.Second)) {
				continue
			}
		}
	}()
	return s
}

func (s *sweeper) wait(signal <-chan struct{}, timer <-chan time.Time) bool {
	select {
	case <-signal:
	case <-timer:
	case <-s.quit:
		return false
	}
	return true
}

func (s *sweeper) note(writes []Write) {
	if len(s.due) == 0 && slices.ContainsFunc(writes, func(w Write) bool { return w.Value == nil }) {
		s.due <- struct{}{} // writes do not overlap, so there is room
	}
}

func (s *sweeper) stop() {
	close(s.quit)
	<-s.done
}
