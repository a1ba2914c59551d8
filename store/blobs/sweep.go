package blobs

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"
)

const (
	// A sweep that is due waits for the writes to pause, but not for ever.
	sweepQuiet    = 2 * time.Second
	maxSweepDelay = time.Minute
	// How much is dead is forgotten at a restart, so one sweep is made this long after it, and
	// this long after one that had no room.
	laterSweep = 30 * time.Second
	// A file of the value log is rewritten once this share of it is dead, or on a tight disk that share.
	sweepRatio, tightRatio = 0.3, 0.05
	tightBytes             = 512 << 20
	// Tables are merged when this many are fresh. The more there are in all, the longer that waits.
	minFreshTables, maxFreshTables = 8, 200
	// scrapKey is written only to be dropped.
	scrapKey = "s"
)

// sweeper has badger merge its tables and give back the space of deleted values. It does the first
// in badger's place, so that it can check beforehand that the tables are whole and that there is room.
type sweeper struct {
	store             *Store
	dir               string
	logFileBytes      int64
	deadBytes, writes atomic.Int64
	tableBytes        atomic.Int64
	moves             atomic.Uint64 // odd while values are being moved
	flushed           bool          // no value has been moved since the memtable was last emptied
	written, done     chan struct{}
	ctx               context.Context
	cancel            context.CancelFunc
}

func startSweeper(store *Store, dir string, logFileBytes int64) *sweeper {
	s := &sweeper{store: store, dir: dir, logFileBytes: logFileBytes, written: make(chan struct{}, 1), done: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	var later <-chan time.Time
	if store.time > 0 {
		later = time.After(laterSweep)
	}
	s.tables()
	go s.run(later)
	return s
}

func (s *sweeper) note(deadBytes int64) {
	s.writes.Add(1)
	s.deadBytes.Add(deadBytes)
	select {
	case s.written <- struct{}{}:
	default:
	}
}

func (s *sweeper) stop() {
	s.cancel()
	<-s.done
}

func (s *sweeper) run(later <-chan time.Time) {
	defer close(s.done)
	for {
		var err error
		select {
		case <-s.ctx.Done():
			return
		case <-later:
			err = s.store.guard(s.sweep)
		case <-s.written:
			if fresh, bytes := s.tables(); s.due(bytes) {
				s.awaitLull()
				err = s.store.guard(s.sweep)
			} else if fresh >= min(minFreshTables+int(bytes>>24), maxFreshTables) {
				err = s.store.guard(s.merge)
			}
		}
		if errors.Is(err, errNoRoom) {
			later = time.After(laterSweep)
		} else if err != nil && s.ctx.Err() == nil && s.store.failure.Load() == nil {
			s.store.log.Warn("cannot reclaim the space of deleted data", "error", err)
		}
	}
}

// tables returns how many tables have not been merged with others, and the size of all.
func (s *sweeper) tables() (fresh int, bytes int64) {
	levels := s.store.db.Levels()
	for _, level := range levels {
		bytes += level.Size
	}
	s.tableBytes.Store(bytes)
	return levels[0].NumTables, bytes
}

func (s *sweeper) tight() bool {
	totalBytes, freeBytes := Space(s.dir)
	return freeBytes < max(tightBytes, totalBytes/32)
}

// due reports whether enough is dead to pay for a sweep, which rewrites the tables.
func (s *sweeper) due(tableBytes int64) bool {
	dead := s.deadBytes.Load()
	return dead >= max(s.logFileBytes/2, 4*tableBytes) || dead > max(1<<20, tableBytes/4) && s.tight()
}

func (s *sweeper) awaitLull() {
	const step = sweepQuiet / 10
	for waited, quiet := time.Duration(0), time.Duration(0); waited < maxSweepDelay && quiet < sweepQuiet; waited += step {
		if _, freeBytes := Space(s.dir); uint64(s.deadBytes.Load()) > freeBytes/4 {
			return
		}
		writes := s.writes.Load()
		select {
		case <-s.ctx.Done():
			return
		case <-time.After(step):
		}
		if quiet += step; writes != s.writes.Load() {
			quiet = 0
		}
	}
}

var errNoRoom = errors.New("no room to work in")

// ready checks that the sweeper may go on to write so much.
func (s *sweeper) ready(bytes int64) error {
	if _, freeBytes := Space(s.dir); freeBytes < uint64(bytes)+Headroom/2 {
		return errNoRoom
	}
	s.store.writing.Lock()
	defer s.store.writing.Unlock()
	return errors.Join(s.ctx.Err(), s.store.writable())
}

func (s *sweeper) merge() error {
	if !s.flushed { // a moved value must not stay above its deletion, which the merge would drop
		if err := s.flush(); err != nil {
			return err
		}
	}
	_, bytes := s.tables()
	if err := errors.Join(s.ready(bytes), s.store.Verify()); err != nil {
		return err
	}
	return s.store.db.Flatten(1)
}

func (s *sweeper) sweep() error {
	s.deadBytes.Store(0)
	ratio := sweepRatio
	if s.tight() {
		ratio = tightRatio
	}
	if fresh, _ := s.tables(); fresh > minFreshTables {
		if err := s.merge(); err != nil { // or flush would hold up reads for long
			return err
		}
	}
	err := s.reclaim(ratio)
	if path, dead, _ := deadest(s.dir); err == nil && path == s.newest() && float64(dead) >= ratio*float64(s.logFileBytes) {
		if err = s.retireNewest(); err == nil {
			err = s.reclaim(ratio)
		}
	}
	if err == nil && !s.flushed {
		return s.flush() // now, while that is quick
	}
	return err
}

// reclaim first has every deletion meet its value in a merge, since only that tells badger which parts
// of its value log are dead.
func (s *sweeper) reclaim(ratio float64) error {
	err := s.flush()
	if err == nil {
		err = s.merge()
	}
	for err == nil {
		path, dead, size := deadest(s.dir)
		if path == "" || path == s.newest() || float64(dead) < ratio*float64(size) {
			return nil
		}
		if err = s.ready(size - dead); err == nil && dead < size-logHeaderBytes {
			err = s.store.rescue(path, size)
		}
		if err == nil {
			findMapping(path).advise(unix.MADV_SEQUENTIAL)
			err = s.collect(ratio)
		}
	}
	if errors.Is(err, badger.ErrNoRewrite) {
		return nil
	}
	return err
}

func (s *sweeper) collect(ratio float64) error {
	s.flushed = false
	s.moves.Add(1)
	defer s.moves.Add(1)
	return s.store.db.RunValueLogGC(ratio)
}

// flush empties the memtable, which badger offers only as a part of dropping keys.
func (s *sweeper) flush() error {
	if err := errors.Join(s.ready(memTableBytes), s.store.Verify()); err != nil {
		return err
	}
	s.store.writing.Lock()
	defer s.store.writing.Unlock()
	if err := s.store.commit([]*badger.Entry{badger.NewEntry([]byte(scrapKey), []byte{0})}); err != nil {
		return err
	}
	err := s.store.db.DropPrefix([]byte(scrapKey))
	s.flushed = err == nil
	return err
}

func (s *sweeper) newest() string {
	s.store.writing.Lock()
	defer s.store.writing.Unlock()
	_ = s.store.writable() // finds the files; a failure is kept
	return s.store.files.newest.path
}

// retireNewest fills the newest file of the value log. Badger reclaims neither that one nor any that is less dead.
func (s *sweeper) retireNewest() (err error) {
	scrap := make([]byte, 2<<20)
	for newest := s.newest(); err == nil && newest == s.newest(); {
		if err = s.ready(Headroom); err == nil {
			s.store.writing.Lock()
			err = s.store.commit([]*badger.Entry{badger.NewEntry([]byte(scrapKey), scrap)})
			s.store.writing.Unlock()
		}
	}
	return err
}
