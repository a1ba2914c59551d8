// Invariant: a file of the value log is deleted only once no live blob lies in it, by a write that is durable. A blob
// that is deleted while it is being moved stays deleted.

package blobs

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"

	"votefs/store/base/wake"
)

const (
	// A sweep that is due waits for the writes to pause, but not for ever.
	sweepQuiet    = 2 * time.Second
	maxSweepDelay = time.Minute
	// How much is dead is forgotten at a restart, so one sweep is made this long after it, and
	// this long after one that had no room.
	laterSweep  = 30 * time.Second
	stopTimeout = 10 * time.Second
	// A file of the value log is rewritten once this share of it is dead, or on a tight disk that share.
	sweepRatio, tightRatio = 0.3, 0.05
	tightBytes             = 512 << 20
	// A sweep holds the places of about maxMoves blobs at a time, and moves moveBytes in one write.
	maxMoves  = 1 << 17
	moveBytes = 4 << 20
	// paddingKey is written only to fill a file.
	paddingKey = "s"
)

// sweeper merges badger's tables and gives back the space of deleted values, both in badger's place. Badger would
// trust the lengths in the log, and take its first bad record for the end of the file. The sweeper goes by the keys.
type sweeper struct {
	db                *DB
	deadBytes, writes atomic.Int64
	tableBytes        atomic.Int64
	loaded            map[uint64]bool // the tables that have been faulted in
	written           wake.Notifier
	done              chan struct{}
	ctx               context.Context
	cancel            context.CancelFunc
}

func newSweeper(db *DB) *sweeper {
	s := &sweeper{db: db, written: wake.NewNotifier(), done: make(chan struct{})}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

func (s *sweeper) note(deadBytes int64) {
	s.writes.Add(1)
	s.deadBytes.Add(deadBytes)
	s.written.Notify()
}

// stop reports false if the sweeper is stuck on the disk.
func (s *sweeper) stop() bool {
	s.cancel()
	select {
	case <-s.done:
		return true
	case <-time.After(stopTimeout):
		return false
	}
}

func (s *sweeper) run(restarted bool) {
	defer close(s.done)
	var later <-chan time.Time
	if restarted {
		later = time.After(laterSweep)
	}
	for {
		var err error
		select {
		case <-s.ctx.Done():
			return
		case <-later:
			err = s.db.guard(s.sweep)
		case <-s.written:
			if fresh, bytes := s.tables(); s.due(bytes) {
				s.awaitQuiet()
				err = s.db.guard(s.sweep)
			} else if fresh >= min(minFreshTables+int(bytes>>24), maxFreshTables) {
				err = s.db.guard(s.merge)
			}
		}
		if errors.Is(err, errNoRoom) {
			later = time.After(laterSweep)
		} else if err != nil && s.ctx.Err() == nil && s.db.failure.Load() == nil {
			s.db.log.Warn("cannot reclaim the space of deleted data", "error", err)
		}
	}
}

func (s *sweeper) tight() bool {
	totalBytes, freeBytes := Space(s.db.dir)
	return freeBytes < max(tightBytes, totalBytes/32)
}

// due reports whether enough is dead to pay for a sweep, which reads all the tables.
func (s *sweeper) due(tableBytes int64) bool {
	dead := s.deadBytes.Load()
	return dead >= max(s.db.logFileBytes/2, 4*tableBytes) || dead > max(1<<20, tableBytes/4) && s.tight()
}

func (s *sweeper) awaitQuiet() {
	const step = sweepQuiet / 10
	for waited, quiet := time.Duration(0), time.Duration(0); waited < maxSweepDelay && quiet < sweepQuiet; waited += step {
		if _, freeBytes := Space(s.db.dir); uint64(s.deadBytes.Load()) > freeBytes/4 {
			return
		}
		writes := s.writes.Load()
		if !wake.Sleep(s.ctx, step) {
			return
		}
		quiet += step
		if writes != s.writes.Load() {
			quiet = 0
		}
	}
}

var errNoRoom = errors.New("no room to work in")

// ready checks that the sweeper may go on to write so much.
func (s *sweeper) ready(bytes int64) error {
	if _, freeBytes := Space(s.db.dir); freeBytes < uint64(bytes)+Headroom/2 {
		return errNoRoom
	}
	s.db.writing.Lock()
	defer s.db.writing.Unlock()
	return errors.Join(s.ctx.Err(), s.db.writableLocked())
}

// usage is how much of one file of the value log is in use.
type usage struct {
	file        uint32
	size, bytes int64
	blobs       int
}

func (u usage) deadShare() float64 { return float64(u.size-u.bytes) / float64(max(u.size, 1)) }

// A move is a blob that is to be written anew, unless it has been deleted since it was seen at from.
type move struct {
	number uint64
	from   place
}

func (s *sweeper) sweep() error {
	s.deadBytes.Store(0)
	ratio := sweepRatio
	if s.tight() {
		ratio = tightRatio
	}
	// Badger passes over a damaged table, whose blobs would then look dead.
	if err := s.db.Verify(); err != nil {
		return err
	}
	newest, err := s.reclaimDead(ratio)
	if err != nil || float64(newest.size-newest.bytes) < ratio*float64(s.db.logFileBytes) {
		return err
	}
	if err := s.fillNewest(newest.file); err != nil {
		return err
	}
	_, err = s.reclaimDead(ratio)
	return err
}

// reclaimDead reclaims the full files of which this share is dead, and returns the usage of the newest.
func (s *sweeper) reclaimDead(share float64) (newest usage, err error) {
	files, newest, err := s.measureLogs()
	if err == nil {
		err = s.reclaim(slices.DeleteFunc(files, func(u usage) bool { return u.deadShare() < share }))
	}
	return newest, err
}

// measureLogs returns the usage of the full files, the deadest first, and of the newest. No blob comes into a full file.
func (s *sweeper) measureLogs() (full []usage, newest usage, err error) {
	s.db.writing.Lock()
	newest = usage{file: s.db.newest.number, size: int64(s.db.internals.written.Load())}
	s.db.writing.Unlock()
	sizes, err := logSizes(s.db.dir)
	if err != nil {
		return nil, newest, err
	}
	files := map[uint32]*usage{newest.file: &newest}
	for file, size := range sizes {
		if file < newest.file {
			files[file] = &usage{file: file, size: size}
		}
	}
	s.db.eachPlace(func(m move) {
		if u := files[m.from.file]; u != nil {
			u.bytes, u.blobs = u.bytes+int64(m.from.length), u.blobs+1
		}
	})
	delete(files, newest.file)
	for _, u := range files {
		full = append(full, *u)
	}
	slices.SortFunc(full, func(a, b usage) int { return cmp.Compare(b.deadShare(), a.deadShare()) })
	return full, newest, nil
}

// reclaim moves the blobs out of files, and deletes those. A file with a blob that cannot be read stays until that
// blob has been replaced.
func (s *sweeper) reclaim(files []usage) (unread error) {
	for len(files) > 0 {
		moves, n := map[uint32][]move{}, 0
		for blobs := 0; n < len(files) && blobs < maxMoves; n++ {
			moves[files[n].file], blobs = nil, blobs+files[n].blobs
		}
		s.db.eachPlace(func(m move) {
			if list, wanted := moves[m.from.file]; wanted {
				moves[m.from.file] = append(list, m)
			}
		})
		for _, u := range files[:n] {
			if u.bytes > 0 {
				if err := s.ready(u.bytes); err != nil {
					return err
				}
			}
			err := s.move(moves[u.file])
			if err == nil {
				err = s.remove(u.file)
			}
			unread = cmp.Or(unread, err)
		}
		files = files[n:]
	}
	return unread
}

// remove deletes a file of the value log, unless a write has failed: the disk may then not know that its blobs have
// moved. It goes by the pinned directory, since the path may be a successor's by now.
func (s *sweeper) remove(file uint32) error {
	if failure := s.db.failure.Load(); failure != nil {
		return *failure
	}
	return os.NewSyscallError("removing "+logPath(s.db.dir, file), unix.Unlinkat(int(s.db.pinned.Fd()), logName(file), 0))
}

// move writes blobs anew, durably. It goes on past one that it cannot read, and then returns that error.
func (s *sweeper) move(moves []move) (unread error) {
	slices.SortFunc(moves, func(a, b move) int { return cmp.Compare(a.from.offset, b.from.offset) })
	for len(moves) > 0 {
		if err := s.ctx.Err(); err != nil {
			return err
		}
		var entries []*badger.Entry
		for bytes := 0; len(moves) > 0 && bytes < moveBytes; moves = moves[1:] {
			value, err := s.db.readAt(moves[0].from, 0)
			unread = cmp.Or(unread, err)
			if err == nil {
				entries, bytes = append(entries, badger.NewEntry(key(moves[0].number), value)), bytes+len(value)
			}
		}
		if err := s.db.rewrite(entries, s.db.has); err != nil {
			return err
		}
	}
	return unread
}

// fillNewest fills a file of the value log, if it is still the newest.
func (s *sweeper) fillNewest(file uint32) (err error) {
	padding := make([]byte, 2<<20)
	for full := false; err == nil && !full; {
		if err := s.ready(Headroom); err != nil {
			return err
		}
		s.db.writing.Lock()
		full = s.db.newest.number != file
		if !full {
			err = s.db.commitLocked([]*badger.Entry{badger.NewEntry([]byte(paddingKey), padding)})
		}
		s.db.writing.Unlock()
	}
	return err
}
