// Package blobs keeps numbered, immutable strings of bytes in badger.
//
// Badger passes over a damaged table in silence, and so can lose a key or show an older value. Here
// nothing is looked up but by a Ref, which says what must be found, so all such damage is noticed.
package blobs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"

	"votefs/store/codec"
	"votefs/store/record"
)

// Ref names a blob and says how to verify it. The zero Ref names none.
type Ref struct {
	Number    uint64
	Size, Sum uint32
}

// Append adds the encoding of r.
func (r Ref) Append(to []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(to, r.Number), uint64(r.Size)), uint64(r.Sum))
}

// ReadRef reads what Append wrote.
func ReadRef(r *codec.Reader) Ref { return Ref{r.Number(), uint32(r.Number()), uint32(r.Number())} }

// Batch is blobs that are to be written, numbered from First.
type Batch struct {
	First uint64
	Data  [][]byte
	Bytes int
}

// Add numbers data, which must not be empty.
func (b *Batch) Add(data []byte) Ref {
	ref := Ref{b.Next(), uint32(len(data)), record.Checksum(data)}
	b.Data, b.Bytes = append(b.Data, data), b.Bytes+len(data)
	return ref
}

// Next returns the number that the next blob would get.
func (b *Batch) Next() uint64 { return b.First + uint64(len(b.Data)) }

// Store is safe for concurrent use.
type Store struct {
	db      *badger.DB
	log     *badgerLog
	pinned  *os.File // the directory
	sweeper *sweeper
	lookout lookout
	failure atomic.Pointer[error] // once set, nothing more is written

	writing sync.Mutex // also held for the part of a sweep during which badger refuses writes
	files   *files
	time    uint64 // badger's version of the last write
}

func key(number uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'b'}, number) }

// Read returns the verified bytes of a blob. One that is missing is damaged.
func (s *Store) Read(ref Ref) (data []byte, err error) {
	// A sweep can take a value's file away between the two steps of reading it.
	for range 3 {
		moves := s.sweeper.moves.Load()
		err = s.guard(func() (err error) {
			if data, err = s.get(key(ref.Number)); err == nil && (len(data) != int(ref.Size) || record.Checksum(data) != ref.Sum) {
				err = errors.New("wrong checksum")
			}
			if err != nil {
				return fmt.Errorf("%w: blob %d: %w", record.ErrCorrupt, ref.Number, err)
			}
			return nil
		})
		if err == nil {
			return data, nil
		} else if moves%2 == 0 && moves == s.sweeper.moves.Load() {
			break
		}
	}
	return nil, err
}

func (s *Store) get(key []byte) (data []byte, err error) {
	txn := s.db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	item, err := txn.Get(key)
	if err == nil {
		err = item.Value(func(mapped []byte) error {
			s.lookout.prefetch(mapped)
			data = slices.Clone(mapped)
			return nil
		})
	}
	return data, err
}

// Write durably deletes the dead blobs and adds the fresh ones. A crash may leave any part of that done.
func (s *Store) Write(fresh *Batch, dead []Ref) error {
	entries := make([]*badger.Entry, 0, len(dead)+len(fresh.Data))
	var deadBytes int64
	for _, ref := range dead {
		entries, deadBytes = append(entries, badger.NewEntry(key(ref.Number), nil)), deadBytes+int64(ref.Size)
	}
	for i, data := range fresh.Data {
		entries = append(entries, badger.NewEntry(key(fresh.First+uint64(i)), data))
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	defer s.sweeper.note(deadBytes)
	return s.commit(entries)
}

// commit takes as many transactions as it needs. An entry with no value is a deletion.
func (s *Store) commit(entries []*badger.Entry) error {
	for len(entries) > 0 {
		if err := s.writable(); err != nil {
			return err
		}
		s.time++
		txn := s.db.NewTransactionAt(s.time, true)
		var err error
		// A transaction that outgrew the mapping of the value log would have it moved from under readers.
		room := s.sweeper.logFileBytes / 2
		for n := 0; len(entries) > 0 && room > 0; n, entries = n+1, entries[1:] {
			if e := entries[0]; e.Value == nil {
				err = txn.Delete(e.Key)
			} else {
				room -= int64(len(e.Value))
				err = txn.SetEntry(e)
			}
			if err != nil {
				if n > 0 && errors.Is(err, badger.ErrTxnTooBig) {
					err = nil
				}
				break
			}
		}
		if err == nil {
			err = txn.CommitAt(s.time, nil)
		}
		txn.Discard()
		s.fail(err)
		s.db.SetDiscardTs(s.time)
	}
	return s.writable()
}

// writable syncs the names of new files, and checks that badger has not failed and can go on.
func (s *Store) writable() error {
	if s.failure.Load() == nil {
		s.fail(s.files.check())
	}
	if failure := s.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (s *Store) fail(err error) {
	if err != nil {
		s.failure.CompareAndSwap(nil, &err)
	}
}

// From returns the blobs with this number or a higher one, without their checksums.
func (s *Store) From(number uint64) (refs []Ref, err error) {
	err = s.guard(func() error {
		txn := s.db.NewTransactionAt(math.MaxUint64, false)
		defer txn.Discard()
		it := txn.NewIterator(badger.IteratorOptions{Prefix: key(0)[:1]})
		defer it.Close()
		for it.Seek(key(number)); it.Valid(); it.Next() {
			refs = append(refs, Ref{Number: binary.BigEndian.Uint64(it.Item().Key()[1:]), Size: uint32(it.Item().ValueSize())})
		}
		return nil
	})
	return refs, err
}

// Space returns the size of the disk, and what is free beyond the room that a sweep needs.
func (s *Store) Space() (totalBytes, freeBytes uint64) {
	totalBytes, freeBytes = Space(s.sweeper.dir)
	return totalBytes, freeBytes - min(freeBytes, uint64(s.sweeper.logFileBytes+s.sweeper.tableBytes.Load()))
}

// Verify checks the checksums of badger's tables.
func (s *Store) Verify() error {
	err := s.guard(s.db.VerifyChecksum)
	if err != nil && !errors.Is(err, record.ErrCorrupt) {
		err = fmt.Errorf("%w: %w", record.ErrCorrupt, err)
	}
	s.fail(err)
	return err
}

// badgerLog keeps badger quiet. It is also the only place where badger mentions that it failed to
// sync its value log, or to write a table.
type badgerLog struct {
	*slog.Logger
	fail func(error)
}

func (l *badgerLog) Errorf(format string, args ...any) {
	err := fmt.Errorf(strings.TrimSpace(format), args...)
	if strings.Contains(format, "sync") || strings.Contains(format, "flushing") {
		l.fail(err)
	}
	l.Debug("badger reports an error", "error", err)
}

func (*badgerLog) Warningf(string, ...any) {}
func (*badgerLog) Infof(string, ...any)    {}
func (*badgerLog) Debugf(string, ...any)   {}
