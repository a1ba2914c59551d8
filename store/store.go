// Package store is one representative's disk: its prefix, intents, versioned map and payloads.
//
// Every change is made in memory, where reads see it at once, and reaches the disk with the next
// Sync, which writes all changes so far atomically. A crash therefore takes a store back to the
// state that some Sync left.
//
// A Store has three parts: a writeBuffer in front of the Disk (buffer.go), the payloadSet (payloads.go, owners.go) and the
// entryMap (entries.go, merge.go). The Disk of a real node is in files.go.
package store

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"votefs/store/engine/journal"
	"votefs/store/record"
)

// Format is the version of the layout on disk.
const Format = journal.Format

var errClosed = errors.New("the store is closed")

// State sums up a store at one moment.
type State struct {
	Disk     uint64        // tells this store from any other, a successor on the same node included
	Promised uint64        // epochs below this one are refused
	Point    *record.Point // every intent up to here has been merged or missed
	Last     uint64        // the version of the last intent, or of Point if there is none
	Complete uint64        // the map has no hole up to this version
	Wanted   uint64        // how many payloads the map names and the store lacks
	Wants    uint64        // how many times one has become wanted since the store was opened
	Witness  bool          // those are not to be fetched
	Shed     bool          // and none of the others are left
}

// DataThrough returns the version through which the store is complete, payloads included.
func (s State) DataThrough() uint64 {
	if s.Wanted > 0 {
		return 0
	}
	return s.Complete
}

// Newest returns the latest epoch that the store has promised or merged a batch of.
func (s State) Newest() uint64 {
	return max(s.Promised, record.EpochAt(s.Point.GetEpochs(), s.Point.GetVersion()))
}

// Store is safe for concurrent use. After a failure of its disk, every method returns that failure.
type Store struct {
	disk         Disk
	using        sync.WaitGroup // disk access outside mu, which Close waits for
	writing      chan struct{}  // held, before mu, by the one Sync that is writing
	state        atomic.Pointer[State]
	durable      atomic.Pointer[State]
	payloadReads atomic.Int32
	pristine     bool
	began        atomic.Pointer[time.Time] // of the write in progress
	lockedAt     atomic.Pointer[time.Time] // when mu was taken, if it is held
	seen         atomic.Pointer[[]*record.WriteCount]
	counted      atomic.Uint64 // the stamp in WriteCount
	run          uint64        // tells this opening of the store from any other
	opened       uint64        // the disk's stamp then

	// mu guards the fields below, and all that is in them. It is taken through locked. Pages may be read from the disk
	// under it; payloads are read, and all is written, outside it.
	mu       sync.Mutex
	prefix   *record.Prefix // payloads and entries keep their own fields of it up to date
	intents  []*record.Batch
	buffer   writeBuffer
	payloads payloadSet
	entries  entryMap
	written  uint64 // the highest version in the map on disk
}

// New opens the store on disk, or starts one if the disk is empty.
func New(disk Disk) (*Store, error) {
	s := &Store{disk: disk, run: rand.Uint64(), opened: disk.Stamp(), writing: make(chan struct{}, 1), prefix: &record.Prefix{}}
	s.buffer = writeBuffer{disk: disk, dirty: map[string]pendingWrite{}}
	s.payloads = payloadSet{buffer: &s.buffer, prefix: s.prefix, carried: map[string]int{}}
	s.entries = entryMap{buffer: &s.buffer, prefix: s.prefix, payloads: &s.payloads}
	if err := s.locked(s.loadLocked); err != nil {
		return nil, err
	}
	s.durable.Store(&State{})
	s.counted.Store(s.opened)
	if _, err := s.Sync(); err != nil {
		return nil, err
	}
	return s, nil
}

func newIdentity() uint64 { return rand.Uint64() | 1 }

func (s *Store) loadLocked() {
	if !s.buffer.read(prefixKey, s.prefix) {
		s.pristine = true
		s.prefix.Disk, s.prefix.Point = newIdentity(), &record.Point{}
		s.entries.set(&record.Entry{Key: record.Low})
		s.entries.set(&record.Entry{Key: record.High})
	}
	s.seen.Store(new(s.prefix.Seen))
	s.written = s.prefix.Highest
	for {
		b := &record.Batch{}
		if !s.buffer.read(intentKey(s.lastLocked()+1), b) {
			return
		}
		s.intents = append(s.intents, b)
		s.payloads.carry(b)
	}
}

// locked runs f with the store to itself. A disk error inside f is recorded by the buffer; it is reported
// here, and whatever f did in memory is never written.
func (s *Store) locked(f func()) error {
	return s.lockedErr(func() error {
		f()
		return nil
	})
}

// lockedErr is locked, for an f that may refuse.
func (s *Store) lockedErr(f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.buffer.failure != nil {
		return s.buffer.failure
	}
	s.lockedAt.Store(new(time.Now()))
	err := f()
	s.lockedAt.Store(nil)
	if s.buffer.view != nil {
		s.buffer.view.Close()
		s.buffer.view = nil
	}
	if s.buffer.failure != nil {
		return s.buffer.failure
	}
	if state := s.summaryLocked(); s.state.Load() == nil || state != *s.state.Load() {
		s.state.Store(new(state))
	}
	return err
}

// outside runs first as locked does, and then use, with the store unlocked and its disk kept open.
func (s *Store) outside(first func(), use func() error) error {
	entered := false
	err := s.locked(func() {
		first()
		s.using.Add(1)
		entered = true
	})
	if entered {
		defer s.using.Done()
	}
	if err != nil {
		return err
	}
	return use()
}

// Failure returns the error that has stopped the store, if any. It never waits.
func (s *Store) Failure() error {
	if err := s.buffer.failed.Load(); err != nil {
		return *err
	}
	return nil
}

// Damages returns how many damaged payloads the store has found since it was opened.
func (s *Store) Damages() uint64 { return s.payloads.damages.Load() }

// Pristine reports whether the store was created when it was opened.
func (s *Store) Pristine() bool { return s.pristine }

func (s *Store) summaryLocked() State {
	p := s.prefix
	return State{
		Disk: p.Disk, Promised: p.Promised, Point: p.Point, Last: s.lastLocked(),
		Complete: p.Complete, Wanted: p.Wanted, Wants: s.payloads.wants, Witness: p.Witness, Shed: p.Shed,
	}
}

// State returns the state in memory. It never waits.
func (s *Store) State() State { return *s.state.Load() }

// Durable returns the state that a crash would leave. It never waits.
func (s *Store) Durable() State { return *s.durable.Load() }

// Badger dies of SIGBUS on a full disk. So the last reserveBytes are never offered to files, and a
// store that others have outvoted into its reserve takes no payloads below floorBytes.
const (
	reserveBytes = 224 << 20
	floorBytes   = 64 << 20
)

// Space returns the size of the disk and the room left on it for files.
func (s *Store) Space() (totalBytes, freeBytes uint64) {
	totalBytes, freeBytes = s.disk.Space()
	return totalBytes, freeBytes - min(freeBytes, reserveBytes)
}

// Full reports whether the store must be given no more payloads.
func (s *Store) Full() bool {
	_, freeBytes := s.disk.Space()
	return freeBytes < floorBytes
}

// Stalled returns how long the write in progress has taken so far, or the read of a page that holds up all else.
// It never waits.
func (s *Store) Stalled() (longest time.Duration) {
	for _, began := range []*time.Time{s.began.Load(), s.lockedAt.Load()} {
		if began != nil {
			longest = max(longest, time.Since(*began))
		}
	}
	return longest
}

const closeTimeout = 10 * time.Second

// Close writes what is unwritten and releases the disk.
func (s *Store) Close() error {
	_, err := s.Sync()
	if errors.Is(err, errClosed) {
		return nil
	}
	s.mu.Lock()
	s.buffer.failure = errClosed
	s.mu.Unlock()
	idle := make(chan struct{})
	go func() {
		s.using.Wait()
		close(idle)
	}()
	select {
	case <-idle:
		return errors.Join(err, s.disk.Close())
	case <-time.After(closeTimeout):
		return errors.Join(err, errors.New("a read has hung, so the store is left as a crash would leave it"))
	}
}
