package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"

	"votefs/store/record"
)

// redoKey holds a Write that is too large for one badger transaction, for as long as it is being
// applied in pieces. Whoever finds it after a crash applies it again.
const redoKey = "r"

func (d *badgerDisk) Write(writes []Write) error {
	d.sweeper.note(writes)
	if n, err := d.commit(writes, true); err != nil || n == len(writes) {
		return err
	}
	if _, err := d.commit([]Write{{redoKey, encodeRedo(writes)}}, false); err != nil {
		return err
	}
	return d.inPieces(writes)
}

func (d *badgerDisk) redo() error {
	data, err := d.Get(redoKey)
	if err != nil || data == nil {
		return err
	}
	writes, err := decodeRedo(data)
	if err != nil {
		return err
	}
	return d.inPieces(writes)
}

func (d *badgerDisk) inPieces(writes []Write) error {
	for rest := append(writes[:len(writes):len(writes)], Write{Key: redoKey}); len(rest) > 0; {
		n, err := d.commit(rest, false)
		if err != nil {
			return err
		}
		rest = rest[n:]
	}
	return nil
}

// commit durably applies as many writes as fit in one transaction, and returns how many. With
// allOrNone it applies none unless all fit.
func (d *badgerDisk) commit(writes []Write, allOrNone bool) (n int, err error) {
	txn := d.db.NewTransaction(true)
	defer txn.Discard()
	for ; n < len(writes); n++ {
		if w := writes[n]; w.Value == nil {
			err = txn.Delete([]byte(w.Key))
		} else {
			err = txn.Set([]byte(w.Key), w.Value)
		}
		if errors.Is(err, badger.ErrTxnTooBig) && n > 0 {
			if allOrNone {
				return 0, nil
			}
			break
		} else if err != nil {
			return 0, err
		}
	}
	if err := txn.Commit(); err != nil {
		return 0, err
	}
	if failure := d.log.failedSync.Load(); failure != nil {
		return 0, *failure
	}
	return n, d.files.sync()
}

// encodeRedo lays out a checksum, then each key and each value behind its length.
func encodeRedo(writes []Write) []byte {
	data := make([]byte, checksumBytes)
	for _, w := range writes {
		data = append(binary.AppendUvarint(data, uint64(len(w.Key))), w.Key...)
		data = append(binary.AppendUvarint(data, uint64(len(w.Value))), w.Value...)
	}
	binary.BigEndian.PutUint32(data, record.Checksum(data[checksumBytes:]))
	return data
}

func decodeRedo(data []byte) (writes []Write, err error) {
	damaged := fmt.Errorf("%w: cannot read the unfinished write", ErrCorrupt)
	if len(data) < checksumBytes || binary.BigEndian.Uint32(data) != record.Checksum(data[checksumBytes:]) {
		return nil, damaged
	}
	for data = data[checksumBytes:]; len(data) > 0; {
		var fields [2][]byte
		for i := range fields {
			size, n := binary.Uvarint(data)
			if n <= 0 || size > uint64(len(data)-n) {
				return nil, damaged
			}
			if size > 0 {
				fields[i] = data[n : n+int(size)]
			}
			data = data[n+int(size):]
		}
		writes = append(writes, Write{string(fields[0]), fields[1]})
	}
	return writes, nil
}
