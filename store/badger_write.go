package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/dgraph-io/badger/v4"

	"votefs/store/record"
)

// A Write that is too large for one badger transaction is first stored whole, in numbered parts under
// redoKey. Then redoKey itself is set, and the write is applied in pieces. Whoever finds redoKey after
// a crash applies it again.
const (
	redoKey       = "r"
	redoPartBytes = 8 << 20
)

func redoPartKey(i int) string { return redoKey + strconv.Itoa(i) }

func (d *badgerDisk) Write(writes []Write) error {
	d.writing.Lock()
	defer d.writing.Unlock()
	d.sweeper.note(writes)
	if n, err := d.commit(writes, true); err != nil || n == len(writes) {
		return err
	}
	var parts []Write
	for part := range slices.Chunk(encodeRedo(writes), redoPartBytes) {
		parts = append(parts, Write{redoPartKey(len(parts)), part})
	}
	if err := d.inPieces(append(parts, Write{redoKey, []byte{1}})); err != nil {
		return err
	}
	return d.finishRedo(writes, len(parts))
}

func (d *badgerDisk) redo() error {
	var data []byte
	parts := 0
	for ; ; parts++ {
		part, err := d.Get(redoPartKey(parts))
		if err != nil {
			return err
		} else if part == nil {
			break
		}
		data = append(data, part...)
	}
	var writes []Write
	whole, err := d.Get(redoKey)
	if err == nil && whole != nil {
		writes, err = decodeRedo(data)
	}
	if err != nil || parts == 0 {
		return err
	}
	return d.finishRedo(writes, parts)
}

// finishRedo deletes the last part first, so that those which a crash leaves can be found.
func (d *badgerDisk) finishRedo(writes []Write, parts int) error {
	writes = append(slices.Clip(writes), Write{Key: redoKey})
	for i := parts - 1; i >= 0; i-- {
		writes = append(writes, Write{Key: redoPartKey(i)})
	}
	return d.inPieces(writes)
}

func (d *badgerDisk) inPieces(writes []Write) error {
	for len(writes) > 0 {
		n, err := d.commit(writes, false)
		if err != nil {
			return err
		}
		writes = writes[n:]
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
