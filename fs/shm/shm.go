// Package shm keeps a mount's state in shared memory that outlives the node's process, for its successor to read.
//
// A process can die between any two instructions. So a slot is marked as used only once it is filled, and a value is
// replaced by adding the new one before freeing the old: a successor may see both, but never half of one, or neither.
package shm

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Version names the layout of a Region, of every slot in it and of its record, and the FUSE capabilities that a mount
// asks for. A node hands over only to a binary that reads its version.
const Version = 1

// An Area is the place of one table in a Region.
type Area int

// The areas. Their order is part of Version.
const (
	Init Area = iota
	Requests
	Trees
	Handles
	Changes
	Locks
	Failures
	LockFiles
	areas
)

const (
	// areaBytes is only addresses: a table takes memory as far as it has ever been filled.
	areaBytes   = 32 << 20
	headerBytes = 64 << 10 // a multiple of every size of page
	regionBytes = headerBytes + int(areas)*areaBytes
)

type header struct {
	version     uint64
	overflowed  atomic.Bool          // some value found no slot
	recordBytes atomic.Int64         // of the record that follows the areas; 0 if there is none
	used        [areas]atomic.Uint32 // how many of each table's slots have ever been
}

// Region is one mount's shared memory.
type Region struct {
	file   *os.File
	memory []byte
	header *header
}

// Create returns the file of an empty Region.
func Create() (*os.File, error) {
	fd, err := unix.MemfdCreate("votefs", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot make shared memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), "shared memory")
	if err := file.Truncate(int64(regionBytes)); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// Open maps a file from Create. It fails if a predecessor has left what cannot be relied on.
func Open(file *os.File) (*Region, error) {
	memory, err := unix.Mmap(int(file.Fd()), 0, regionBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("cannot map shared memory: %w", err)
	}
	r := &Region{file, memory, (*header)(unsafe.Pointer(&memory[0]))}
	// Work that outlasts a mount may still free its slots, so the memory goes only with the last Table.
	runtime.AddCleanup(r, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	if version := r.header.version; version != 0 && version != Version {
		err = fmt.Errorf("its state is of version %d, and this release reads %d", version, Version)
	}
	if err := errors.Join(err, r.Check()); err != nil {
		return nil, err
	}
	r.header.version = Version
	return r, nil
}

// Check fails if a successor could not rely on the tables.
func (r *Region) Check() error {
	if r.header.overflowed.Load() {
		return errors.New("it has had more open files, locks or waiting calls than can be handed over")
	}
	return nil
}

// LeaveRecord stores what a successor needs beyond the tables. A process that crashes leaves none.
func (r *Region) LeaveRecord(record []byte) error {
	if _, err := r.file.WriteAt(record, int64(regionBytes)); err != nil {
		return err
	}
	r.header.recordBytes.Store(int64(len(record)))
	return nil
}

// TakeRecord returns the predecessor's record, or nil. It is true only until work resumes, so it can be had only once.
func (r *Region) TakeRecord() ([]byte, error) {
	size := r.header.recordBytes.Swap(0)
	if size == 0 {
		return nil, nil
	}
	record := make([]byte, size)
	_, err := r.file.ReadAt(record, int64(regionBytes))
	return record, errors.Join(err, r.file.Truncate(int64(regionBytes)))
}

// A Slot is a value's place in a Table. The zero Slot is none.
type Slot uint32

type entry[T any] struct {
	used  atomic.Uint64
	value T
}

// Table is a set of values, which must hold no pointers. A nil Table keeps nothing.
type Table[T any] struct {
	region    *Region
	used      *atomic.Uint32
	entries   []entry[T]
	inherited []Slot

	mu   sync.Mutex // guards free and the raising of used; nothing is called under it
	free []Slot
}

// NewTable opens an area, with whatever a predecessor has left there. It returns nil for a nil Region.
func NewTable[T any](r *Region, area Area) *Table[T] {
	if r == nil {
		return nil
	}
	first := (*entry[T])(unsafe.Pointer(&r.memory[headerBytes+int(area)*areaBytes]))
	t := &Table[T]{region: r, used: &r.header.used[area], entries: unsafe.Slice(first, areaBytes/unsafe.Sizeof(*first))}
	for slot := Slot(t.used.Load()); slot > 0; slot-- {
		if t.entries[slot-1].used.Load() != 0 {
			t.inherited = append(t.inherited, slot)
		} else {
			t.free = append(t.free, slot)
		}
	}
	return t
}

// Inherited returns the predecessor's values. They stay in the table until DropInherited, which is to follow once
// those that still matter have been put again.
func (t *Table[T]) Inherited() (values []T) {
	if t != nil {
		for _, slot := range t.inherited {
			values = append(values, t.entries[slot-1].value)
		}
	}
	return values
}

// DropInherited frees the predecessor's values.
func (t *Table[T]) DropInherited() {
	if t != nil {
		t.Replace(&t.inherited)
	}
}

// Put adds a value. If there is no room, it marks the Region as unfit to be taken over.
func (t *Table[T]) Put(value T) Slot {
	if t == nil {
		return 0
	}
	slot := t.take()
	if slot == 0 {
		t.region.header.overflowed.Store(true)
		return 0
	}
	t.entries[slot-1].value = value
	t.entries[slot-1].used.Store(1)
	return slot
}

func (t *Table[T]) take() (slot Slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if last := len(t.free) - 1; last >= 0 {
		slot, t.free = t.free[last], t.free[:last]
	} else if int(t.used.Load()) < len(t.entries) {
		slot = Slot(t.used.Add(1))
	}
	return slot
}

// At returns a slot's value, in place, or nil for no slot.
func (t *Table[T]) At(slot Slot) *T {
	if slot == 0 {
		return nil
	}
	return &t.entries[slot-1].value
}

// Free removes a value.
func (t *Table[T]) Free(slot Slot) {
	if slot == 0 {
		return
	}
	t.entries[slot-1].used.Store(0)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.free = append(t.free, slot)
}

// Replace puts values in the place of those in slots.
func (t *Table[T]) Replace(slots *[]Slot, values ...T) {
	if t == nil {
		return
	}
	old := len(*slots)
	for _, value := range values {
		*slots = append(*slots, t.Put(value))
	}
	for _, slot := range (*slots)[:old] {
		t.Free(slot)
	}
	*slots = append((*slots)[:0], (*slots)[old:]...)
}

// Key is a name in a directory, as a slot can hold it.
type Key struct {
	Dir    uint64
	Length uint8
	Bytes  [255]byte
}

// KeyOf takes a name of at most 255 bytes.
func KeyOf(dir uint64, name string) Key {
	k := Key{Dir: dir}
	k.Length = uint8(copy(k.Bytes[:], name))
	return k
}

// Name returns the name.
func (k Key) Name() string { return string(k.Bytes[:k.Length]) }
