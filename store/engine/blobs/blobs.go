// Package blobs keeps numbered, immutable strings of bytes in badger.
//
// Badger passes over a damaged table in silence, and so can lose a key or show an older value. Here
// nothing is looked up but by a Ref, which says what must be found, so all such damage is noticed.
package blobs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/dgraph-io/badger/v4"

	"votefs/store/base/codec"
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

// Group is blobs that are to be written, numbered from First.
type Group struct {
	First uint64
	Data  [][]byte
	Bytes int
}

// Add numbers data, which must not be empty.
func (b *Group) Add(data []byte) Ref {
	ref := Ref{b.Next(), uint32(len(data)), record.Checksum(data)}
	b.Data, b.Bytes = append(b.Data, data), b.Bytes+len(data)
	return ref
}

// Next returns the number that the next blob would get.
func (b *Group) Next() uint64 { return b.First + uint64(len(b.Data)) }

// DB is safe for concurrent use.
type DB struct {
	badger       *badger.DB
	dir          string
	logFileBytes int64
	log          *badgerLog
	pinned       *os.File // the directory
	sweeper      *sweeper
	prefetcher   prefetcher
	hung         sync.Map              // the places whose reads have been given up, and have yet to end
	probing      sync.Mutex            // guards no field: it lets one probe wait for the disk at a time
	failure      atomic.Pointer[error] // once set, nothing more is written

	// writing guards the rest. Badger is written to under it; reads never take it.
	writing   sync.Mutex
	internals internals
	newest    newestLog
	watch     *dirWatch
	time      uint64         // badger's version of the last write
	merging   bool           // so badger is to discard no version that it has now
	unmerged  []*badger.Item // written during the merge, which may lose them too
}

func key(number uint64) []byte { return binary.BigEndian.AppendUint64([]byte{'b'}, number) }

// Read returns the verified bytes of a blob. One that is missing, or lies on a bad block, is damaged.
func (d *DB) Read(ref Ref) (data []byte, err error) {
	// A sweep can move the blob and delete its file between the two steps of reading it.
	for range 3 {
		err = d.guard(func() (err error) {
			data, err = d.get(ref)
			return err
		})
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	switch {
	case err == nil && len(data) == int(ref.Size) && record.Checksum(data) == ref.Sum:
		return data, nil
	case err == nil:
		err = errors.New("wrong checksum")
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE), errors.Is(err, syscall.ENOMEM), errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("blob %d: %w", ref.Number, err)
	}
	return nil, fmt.Errorf("%w: blob %d: %w", record.ErrCorrupt, ref.Number, err)
}

func (d *DB) get(ref Ref) ([]byte, error) {
	txn := d.badger.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	item, err := txn.Get(key(ref.Number))
	if err != nil {
		return nil, err
	}
	return d.valueOf(item, ref.Size)
}

// valueOf takes the size of the value if that is known, and otherwise 0.
func (d *DB) valueOf(item *badger.Item, size uint32) ([]byte, error) {
	if at, inLog := placeOf(item); inLog {
		return d.readAt(at, size)
	}
	return item.ValueCopy(nil)
}

func (d *DB) has(key []byte) bool {
	txn := d.badger.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	_, err := txn.Get(key)
	return err == nil
}

// rewrite writes those entries that are still wanted when no other write can come between.
func (d *DB) rewrite(entries []*badger.Entry, wanted func(key []byte) bool) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	return d.commitLocked(slices.DeleteFunc(entries, func(e *badger.Entry) bool { return !wanted(e.Key) }))
}

// Write durably deletes the dead blobs and adds the fresh ones. A crash may leave any part of that done.
func (d *DB) Write(fresh *Group, dead []Ref) error {
	entries := make([]*badger.Entry, 0, len(dead)+len(fresh.Data))
	var deadBytes int64
	for _, ref := range dead {
		entries, deadBytes = append(entries, badger.NewEntry(key(ref.Number), nil)), deadBytes+int64(ref.Size)
	}
	for i, data := range fresh.Data {
		entries = append(entries, badger.NewEntry(key(fresh.First+uint64(i)), data))
	}
	d.writing.Lock()
	defer d.writing.Unlock()
	defer d.sweeper.note(deadBytes)
	if err := d.commitLocked(entries); err != nil || !d.merging {
		return err
	}
	txn := d.badger.NewTransactionAt(d.time, false)
	defer txn.Discard()
	for i := range fresh.Data {
		item, err := txn.Get(key(fresh.First + uint64(i)))
		if err != nil {
			d.fail(err) // the merge has lost it already, so it must not be acknowledged
			return err
		}
		d.unmerged = append(d.unmerged, item)
	}
	return nil
}

// commitLocked takes as many transactions as it needs. An entry with no value is a deletion.
func (d *DB) commitLocked(entries []*badger.Entry) error {
	for len(entries) > 0 {
		if err := d.writableLocked(); err != nil {
			return err
		}
		d.time++
		txn := d.badger.NewTransactionAt(d.time, true)
		var err error
		// A transaction that outgrew the mapping of the value log would have it moved from under readers.
		room, all := d.logFileBytes/2, entries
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
			err = d.prepareWriteLocked(all[:len(all)-len(entries)])
		}
		if err == nil {
			err = txn.CommitAt(d.time, nil)
		}
		txn.Discard()
		if err == nil {
			err = d.reconcileLogsLocked()
		}
		d.fail(err)
		if !d.merging {
			d.badger.SetDiscardTs(d.time)
		}
	}
	return d.writableLocked()
}

// writableLocked syncs the names of new files, and checks that badger has not failed and can go on.
func (d *DB) writableLocked() error {
	if d.failure.Load() == nil {
		d.fail(d.watch.check())
	}
	if failure := d.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (d *DB) fail(err error) {
	if err != nil {
		d.failure.CompareAndSwap(nil, &err)
	}
}

// iterate returns the blobs as they were at a time, without their values.
func (d *DB) iterate(at uint64) (_ *badger.Iterator, end func()) {
	txn := d.badger.NewTransactionAt(at, false)
	it := txn.NewIterator(badger.IteratorOptions{Prefix: key(0)[:1]})
	return it, func() {
		it.Close()
		txn.Discard()
	}
}

func numberOf(item *badger.Item) uint64 { return binary.BigEndian.Uint64(item.Key()[1:]) }

// From visits the blobs with this number or a higher one, without their checksums.
func (d *DB) From(number uint64, visit func(Ref)) error {
	return d.guard(func() error {
		it, end := d.iterate(math.MaxUint64)
		defer end()
		for it.Seek(key(number)); it.Valid(); it.Next() {
			visit(Ref{Number: numberOf(it.Item()), Size: uint32(it.Item().ValueSize())})
		}
		return nil
	})
}

// eachPlace visits the blobs that lie in the value log.
func (d *DB) eachPlace(visit func(move)) {
	it, end := d.iterate(math.MaxUint64)
	defer end()
	for it.Rewind(); it.Valid(); it.Next() {
		if at, inLog := placeOf(it.Item()); inLog {
			visit(move{numberOf(it.Item()), at})
		}
	}
}

// Space returns the size of the disk, and what is free beyond the room that a sweep needs.
func (d *DB) Space() (totalBytes, freeBytes uint64) {
	totalBytes, freeBytes = Space(d.dir)
	return totalBytes, freeBytes - min(freeBytes, uint64(d.logFileBytes+d.sweeper.tableBytes.Load()))
}

// Verify checks the checksums of badger's tables.
func (d *DB) Verify() error {
	err := d.guard(d.badger.VerifyChecksum)
	if err != nil && !errors.Is(err, record.ErrCorrupt) {
		err = fmt.Errorf("%w: %w", record.ErrCorrupt, err)
	}
	d.fail(err)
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
