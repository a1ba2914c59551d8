// Package store is one representative's disk: its prefix, intents, versioned map and payloads.
//
// Every change is made in memory, where reads see it at once, and reaches the disk with the next
// Sync, which writes all changes so far atomically. A crash therefore takes a store back to the
// state that some Sync left.
package store

import (
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/store/base/span"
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

// Whole returns the version through which the store is complete, payloads included.
func (s State) Whole() uint64 {
	if s.Wanted > 0 {
		return 0
	}
	return s.Complete
}

// Newest returns the latest epoch that the store has promised or merged a batch of.
func (s State) Newest() uint64 {
	return max(s.Promised, record.EpochAt(s.Point.GetEpochs(), s.Point.GetVersion()))
}

// pendingWrite is a write that has not reached the disk. With neither field set it is a deletion.
type pendingWrite struct {
	record proto.Message // encoded only when written, since most are replaced before that
	data   []byte
}

// Store is safe for concurrent use. After a failure of its disk, every method returns that failure.
type Store struct {
	disk         Disk
	using        sync.WaitGroup // disk access outside mu, which Close waits for
	writing      chan struct{}  // held by the one Sync that is writing
	state        atomic.Pointer[State]
	durable      atomic.Pointer[State]
	failed       atomic.Pointer[error]
	damages      atomic.Uint64
	payloadReads atomic.Int32
	pristine     bool
	began        atomic.Pointer[time.Time] // of the write in progress
	lockedAt     atomic.Pointer[time.Time] // when mu was taken, if it is held
	seen         atomic.Pointer[[]*record.Sighting]
	run          uint64
	opened       uint64 // the disk's stamp then

	mu       sync.Mutex
	failure  error
	prefix   *record.Prefix
	intents  []*record.Batch
	carried  map[string]int // for each payload, how many intents bring it
	window   span.Partial[*record.Entry]
	view     View // opened when first needed, and closed when mu is released
	dirty    map[string]pendingWrite
	flushing map[string]pendingWrite
	wants    uint64
	shedding bool   // no payload has come since Shed began its pass
	written  uint64 // the highest version in the map on disk
}

// New opens the store on disk, or starts one if the disk is empty.
func New(disk Disk) (*Store, error) {
	s := &Store{
		disk:    disk,
		run:     rand.Uint64(),
		opened:  disk.Stamp(),
		writing: make(chan struct{}, 1),
		prefix:  &record.Prefix{},
		carried: map[string]int{},
		dirty:   map[string]pendingWrite{},
	}
	if err := s.locked(s.load); err != nil {
		return nil, err
	}
	s.durable.Store(&State{})
	if _, err := s.Sync(); err != nil {
		return nil, err
	}
	return s, nil
}

func newIdentity() uint64 { return rand.Uint64() | 1 }

func (s *Store) load() error {
	if !s.read(prefixKey, s.prefix) {
		s.pristine = true
		s.prefix = &record.Prefix{Disk: newIdentity(), Point: &record.Point{}}
		s.set(&record.Entry{Key: record.Low})
		s.set(&record.Entry{Key: record.High})
	}
	s.seen.Store(new(s.prefix.Seen))
	s.written = s.prefix.Highest
	for {
		b := &record.Batch{}
		if !s.read(intentKey(s.last()+1), b) {
			return nil
		}
		s.hold(b)
	}
}

// locked runs f with the store to itself. A disk error inside f is recorded by fail, and from then
// on reads find nothing; it is reported here, and whatever f did in memory is never written.
func (s *Store) locked(f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure != nil {
		return s.failure
	}
	s.lockedAt.Store(new(time.Now()))
	err := f()
	s.lockedAt.Store(nil)
	if s.view != nil {
		s.view.Close()
		s.view = nil
	}
	if s.failure != nil {
		return s.failure
	}
	if state := s.summary(); s.state.Load() == nil || state != *s.state.Load() {
		changed := state
		s.state.Store(&changed)
	}
	return err
}

// outside runs first as locked does, and then use, with the store unlocked and its disk kept open.
func (s *Store) outside(first func(), use func() error) error {
	entered := false
	err := s.locked(func() error {
		first()
		s.using.Add(1)
		entered = true
		return nil
	})
	if entered {
		defer s.using.Done()
	}
	if err != nil {
		return err
	}
	return use()
}

func (s *Store) fail(err error) {
	if err != nil && s.failure == nil {
		failure := err
		s.failure = failure
		s.failed.Store(&failure)
	}
}

// Failure returns the error that has stopped the store, if any. It never waits.
func (s *Store) Failure() error {
	if err := s.failed.Load(); err != nil {
		return *err
	}
	return nil
}

// Damages returns how many damaged payloads the store has found since it was opened.
func (s *Store) Damages() uint64 { return s.damages.Load() }

// Pristine reports whether the store was created when it was opened.
func (s *Store) Pristine() bool { return s.pristine }

func (s *Store) summary() State {
	p := s.prefix
	return State{
		Disk: p.Disk, Promised: p.Promised, Point: p.Point, Last: s.last(),
		Complete: p.Complete, Wanted: p.Wanted, Wants: s.wants, Witness: p.Witness, Shed: p.Shed,
	}
}

// unwritten returns the change to key that is still on its way to the disk.
func (s *Store) unwritten(key string) (pendingWrite, bool) {
	c, ok := s.dirty[key]
	if !ok {
		c, ok = s.flushing[key]
	}
	return c, ok
}

func (s *Store) exists(key string) bool {
	if c, ok := s.unwritten(key); ok {
		return c.record != nil || c.data != nil
	}
	found, err := s.disk.Has(key)
	s.fail(err)
	return found
}

// read decodes the record that the disk has at key, and reports whether there is one.
func (s *Store) read(key string, into proto.Message) bool {
	data, err := s.disk.Get(key)
	if err == nil && data != nil {
		err = unseal(key, data, into)
	}
	s.fail(err)
	return err == nil && data != nil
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
	s.failure = errClosed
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
