package store

import (
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
)

const (
	// A sweep is due once this many payloads have been deleted. It waits for the writes to pause,
	// but not for ever.
	deletesPerSweep = 256
	sweepQuiet      = 2 * time.Second
	maxSweepDelay   = time.Minute
	// A value-log file is rewritten once this share of it is dead.
	sweepRatio = 0.4
	// sweepKey is written only to be dropped.
	sweepKey = "s"
)

// sweeper has badger give back the space of deleted values, which it never does unasked.
type sweeper struct {
	disk            *badgerDisk
	deletes, writes atomic.Int64
	due, quit, done chan struct{}
}

func startSweeper(disk *badgerDisk) *sweeper {
	s := &sweeper{disk: disk, due: make(chan struct{}, 1), quit: make(chan struct{}), done: make(chan struct{})}
	go s.run()
	return s
}

func (s *sweeper) run() {
	defer close(s.done)
	for s.wait(s.due, nil) {
		for waited, writes := time.Duration(0), int64(-1); waited < maxSweepDelay && writes != s.writes.Load(); waited += sweepQuiet {
			if writes = s.writes.Load(); !s.wait(nil, time.After(sweepQuiet)) {
				return
			}
		}
		if s.deletes.Load() < deletesPerSweep {
			continue
		}
		s.deletes.Store(0)
		if err := s.sweep(); err != nil {
			s.disk.log.log.Warn("cannot reclaim the space of deleted data", "error", err)
		}
	}
}

// sweep first has every deletion meet its value in a compaction, since only that tells badger which
// parts of its value log are dead.
func (s *sweeper) sweep() error {
	db := s.disk.db
	err := errors.Join(s.flush(), db.Flatten(1))
	for err == nil && s.wait(nil, time.After(10*time.Millisecond)) {
		err = db.RunValueLogGC(sweepRatio)
	}
	if errors.Is(err, badger.ErrNoRewrite) {
		return nil
	}
	return err
}

// flush empties the memtable, which badger offers only as a part of dropping keys.
func (s *sweeper) flush() error {
	s.disk.writing.Lock()
	defer s.disk.writing.Unlock()
	if _, err := s.disk.commit([]Write{{sweepKey, []byte{0}}}, false); err != nil {
		return err
	}
	return s.disk.db.DropPrefix([]byte(sweepKey))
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
	s.writes.Add(1)
	for _, w := range writes {
		if w.Value == nil && strings.HasPrefix(w.Key, payloadSpace) && s.deletes.Add(1) == deletesPerSweep {
			select {
			case s.due <- struct{}{}:
			default:
			}
		}
	}
}

func (s *sweeper) stop() {
	close(s.quit)
	<-s.done
}
