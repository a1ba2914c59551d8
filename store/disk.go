package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"votefs/store/base/span"
	"votefs/store/record"
)

// Disk is an ordered map of non-empty values that survives crashes.
type Disk interface {
	// Get returns the value at key, or nil. No value that a Disk is given or returns may be changed.
	Get(key string) ([]byte, error)
	Has(key string) (bool, error)
	// Write makes all of the writes, which are in key order, durable or, after a crash, none. Calls do not overlap.
	Write(writes []record.Write) error
	// View returns a snapshot. No space is reclaimed while it is open.
	View() View
	// Stamp returns a durable counter that every Write raises. It never waits.
	Stamp() uint64
	// Space returns the disk's size and what is free.
	Space() (totalBytes, freeBytes uint64)
	// Verify checks whatever the disk keeps beside the values. Damage is an ErrCorrupt.
	Verify() error
	Close() error
}

// View is a snapshot of a Disk, for one goroutine.
type View interface {
	// Ascend visits the keys of r that were written after the stamp since, until visit returns
	// false.
	Ascend(r span.Range, since uint64, visit func(key string, value []byte) bool) error
	// Keys is Ascend without the values.
	Keys(r span.Range, visit func(key string) bool) error
	// Last returns the highest key of r with its value, or a nil value.
	Last(r span.Range) (key string, value []byte, err error)
	Close()
}

// ErrCorrupt is wrapped by every error that comes of damaged data.
var ErrCorrupt = record.ErrCorrupt

// ErrFull stops a store whose disk has no room even for its own upkeep. It can be opened again once there is.
var ErrFull = errors.New("the disk is full")

// The first byte of a key on disk says what it holds.
const (
	doomedSpace  = "d" // + payload id: record.Doomed
	entrySpace   = "e" // + map key: record.Entry
	intentSpace  = "i" // + version: record.Batch
	sharingSpace = "n" // + payload id: record.Sharing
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

// seal encodes a record behind its checksum, which covers it in memory and in the caches as well as on the disk.
func seal(m proto.Message) ([]byte, error) {
	data, err := proto.MarshalOptions{}.MarshalAppend(make([]byte, checksumBytes, 128), m)
	if err != nil {
		return nil, err
	}
	binary.BigEndian.PutUint32(data, record.Checksum(data[checksumBytes:]))
	return data, nil
}

// ascendRecords is View.Ascend for keys whose values are sealed records of one type.
func ascendRecords[T any, Record interface {
	*T
	proto.Message
}](v View, keys span.Range, since uint64, visit func(Record) bool) error {
	var damage error
	err := v.Ascend(keys, since, func(key string, value []byte) bool {
		r := Record(new(T))
		damage = unseal(key, value, r)
		return damage == nil && visit(r)
	})
	if err != nil {
		return fmt.Errorf("reading %v: %w", keys, err)
	}
	return damage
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
