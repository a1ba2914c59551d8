package blobs

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/dgraph-io/badger/v4"

	"votefs/store/record"
)

// Tables are merged when this many are fresh. The more there are in all, the longer that waits.
const minFreshTables, maxFreshTables = 8, 200

// tables returns how many tables have not been merged with others, and the size of all.
func (s *sweeper) tables() (fresh int, bytes int64) {
	levels := s.db.badger.Levels()
	for _, level := range levels {
		bytes += level.Size
	}
	old := s.tableBytes.Swap(bytes)
	if old != bytes {
		if err := s.loadTables(); err != nil {
			s.db.fail(fmt.Errorf("%w: one of badger's tables cannot be read: %w", record.ErrCorrupt, err))
		}
	}
	return levels[0].NumTables, bytes
}

func (s *sweeper) merge() error {
	_, bytes := s.tables()
	if err := errors.Join(s.ready(bytes), s.db.Verify()); err != nil {
		return err
	}
	defer s.tables()
	return s.losslessly(func() error { return s.db.badger.Flatten(1) })
}

// losslessly runs a merge, and puts back the keys that it has lost. Badger drops a table that it fails to create,
// without a word. An iterator keeps the old tables until they have been compared with the new.
func (s *sweeper) losslessly(merge func() error) error {
	db := s.db
	db.writing.Lock()
	at := db.time
	db.merging = true
	db.writing.Unlock()
	defer func() {
		db.writing.Lock()
		defer db.writing.Unlock()
		db.merging, db.unmerged = false, nil
	}()
	before, endBefore := db.iterate(at)
	defer endBefore()
	failure := merge()
	after, endAfter := db.iterate(at)
	defer endAfter()

	for before.Rewind(); before.Valid(); before.Next() {
		item := before.Item()
		if !after.Valid() || !bytes.Equal(after.Item().Key(), item.Key()) {
			after.Seek(item.Key())
		}
		if after.Valid() && bytes.Equal(after.Item().Key(), item.Key()) && after.Item().Version() == item.Version() {
			after.Next()
			continue
		}
		failure = errors.Join(failure, db.putBack(item))
	}
	db.writing.Lock()
	later := db.unmerged
	db.writing.Unlock()
	for _, item := range later {
		if !db.has(item.Key()) {
			failure = errors.Join(failure, db.putBack(item))
		}
	}
	return failure
}

// putBack writes an item again, unless its key has been written or deleted since.
func (d *DB) putBack(item *badger.Item) error {
	value, err := d.valueOf(item, 0)
	if err != nil {
		return err
	}
	return d.rewrite([]*badger.Entry{badger.NewEntry(item.KeyCopy(nil), value)}, func(key []byte) bool { return !d.changedSince(key, item.Version()) })
}

// changedSince reports whether a key has been written or deleted after a time that badger has yet to discard.
func (d *DB) changedSince(key []byte, at uint64) bool {
	txn := d.badger.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	versions := txn.NewKeyIterator(key, badger.IteratorOptions{})
	defer versions.Close()
	versions.Rewind()
	return versions.Valid() && versions.Item().Version() > at
}
