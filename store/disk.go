package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"votefs/store/record"
	"votefs/store/span"
)

// Disk is an ordered map of non-empty values that survives crashes.
type Disk interface {
	// Get returns the value at key, or nil.
	Get(key string) ([]byte, error)
	// Write makes all of the writes durable or, after a crash, none. Calls do not overlap.
	Write(writes []Write) error
	// View returns a snapshot. One taken during a Write may show part of it.
	View() View
	// Stamp returns a counter that every Write raises.
	Stamp() uint64
	// Space returns the disk's size and what is free.
	Space() (totalBytes, freeBytes uint64)
	// Verify checks whatever the disk keeps beside the values. Damage is an ErrCorrupt.
	Verify() error
	Close() error
}

// Write sets a key, or deletes it if Value is nil.
type Write struct {
	Key   string
	Value []byte
}

// View is a snapshot of a Disk, for one goroutine.
type View interface {
	// Ascend visits the keys of r that were written after the stamp since, until visit returns
	// false. A value is valid only during its visit.
	Ascend(r span.Range, since uint64, visit func(key string, value []byte) bool) error
	// Last returns the highest key of r with its value, or a nil value.
	Last(r span.Range) (key string, value []byte, err error)
	Close()
}

// ErrCorrupt is wrapped by every error that comes of damaged data.
var ErrCorrupt = errors.New("damaged data")

// The first byte of a key on disk says what it holds.
const (
	entrySpace   = "e" // + map key: record.Entry
	intentSpace  = "i" // + version: record.Batch
	payloadSpace = "p" // + payload id: its bytes, verified by the record.Ref that names them
	voidSpace    = "v" // + payload id: record.Owned, brought by an intent that was voided
	wantSpace    = "w" // + payload id: record.Ref, named by an entry and missing
	prefixKey    = "x" // record.Prefix
)

func intentKey(version uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(intentSpace), version))
}

// space returns the range of all keys on disk that start with the given byte.
func space(first string) span.Range { return span.Range{Lo: first, Hi: string(first[0] + 1)} }

func onDisk(keys span.Range) span.Range {
	return span.Range{Lo: entrySpace + keys.Lo, Hi: entrySpace + keys.Hi}
}

const checksumBytes = 4

// seal encodes a record behind its checksum, since badger can return a damaged value without an error.
func seal(m proto.Message) ([]byte, error) {
	data, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, checksumBytes, 128), m)
	if err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint32(data, record.Checksum(data[checksumBytes:]))
	return data, nil
}

func unseal(key string, data []byte, m proto.Message) error {
	if len(data) < checksumBytes || binary.BigEndian.Uint32(data) != record.Checksum(data[checksumBytes:]) {
		return fmt.Errorf("%w: wrong checksum in record %q", ErrCorrupt, key)
	}
	if err := proto.Unmarshal(data[checksumBytes:], m); err != nil {
		return fmt.Errorf("%w: record %q: %w", ErrCorrupt, key, err)
	}
	return nil
}
