// Package journal is the one file of a store that is written in place. It holds the last checkpoint,
// and the small writes since then, each of which it makes durable with one write to the device.
package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"votefs/store/base/codec"
	"votefs/store/base/durable"
	"votefs/store/record"
)

// Format is the version of a store's layout.
const Format = 1

const (
	// Every frame starts a block, so that a torn write cannot harm an earlier one.
	blockBytes = 4 << 10
	fileBytes  = 4 << 20
	// The checkpoint is kept twice, in the first two blocks.
	firstRecord = 2 * blockBytes
	// A larger write is better made once, to where it will stay.
	maxRecordBytes = 1 << 20
)

// Journal is for one goroutine at a time.
type Journal struct {
	file   *os.File
	buffer []byte
	head   head
	stamp  uint64
	offset int
}

// Contents is what a journal held when it was opened.
type Contents struct {
	Checkpoint []byte
	Stamp      uint64           // that of the checkpoint
	Records    [][]record.Write // each with a stamp one higher
}

// Create makes an empty journal. All its blocks are written now, so that later writes change no
// metadata and need no more room.
func Create(path string) error {
	data := make([]byte, fileBytes)
	head{salt: rand.Uint32()}.encode(data)
	return durable.WriteFile(path, data)
}

// Open locks and reads a journal. It changes nothing in it.
func Open(path string) (j *Journal, contents Contents, err error) {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_DSYNC|unix.O_DIRECT, 0)
	if errors.Is(err, unix.EINVAL) { // not every filesystem has direct I/O
		file, err = os.OpenFile(path, os.O_RDWR|unix.O_DSYNC, 0)
	}
	if err != nil {
		return nil, contents, err
	}
	defer func() {
		if err != nil {
			_ = file.Close()
		}
	}()
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, contents, fmt.Errorf("another process has the store open: %w", err)
	}
	j = &Journal{file: file}
	data, err := j.read()
	if err == nil {
		contents, err = j.replay(data)
	}
	if err != nil {
		return nil, contents, err
	}
	// A process that was killed may have written its last record no further than the device's cache.
	return j, contents, file.Sync()
}

// read returns as much of the file as can be read, if any can.
func (j *Journal) read() ([]byte, error) {
	data := aligned(fileBytes)
	n, err := j.file.ReadAt(data, 0)
	if n > 0 || errors.Is(err, io.EOF) {
		err = nil
	}
	return data[:n], err
}

func (j *Journal) replay(data []byte) (contents Contents, err error) {
	j.head, err = decodeHead(data)
	if err != nil {
		return contents, err
	} else if len(data) != fileBytes {
		return contents, fmt.Errorf("%w: only %d bytes of the journal can be read", record.ErrCorrupt, len(data))
	}
	contents = Contents{Checkpoint: j.head.checkpoint, Stamp: j.head.stamp}
	j.stamp, j.offset = j.head.stamp, firstRecord
	for at := firstRecord; at < fileBytes; {
		stamp, body, ok := unframe(data[at:], j.head.salt, j.stamp+1)
		if !ok {
			at += blockBytes
			continue
		}
		// Only the last record can be torn. One beyond a bad one shows that the bad one was once good.
		writes, ok := decodeWrites(body)
		if !ok || stamp != j.stamp+1 || at != j.offset {
			return contents, fmt.Errorf("%w: record %d of the journal cannot be read", record.ErrCorrupt, j.stamp+1)
		}
		contents.Records = append(contents.Records, writes)
		at += blocks(frameBytes + len(body))
		j.stamp, j.offset = stamp, at
	}
	return contents, nil
}

// Fits reports whether Append would take writes.
func (j *Journal) Fits(writes []record.Write) bool {
	return sizeOf(writes) <= min(maxRecordBytes, fileBytes-j.offset)
}

// Append makes writes durable, under the next stamp.
func (j *Journal) Append(writes []record.Write) error {
	data := j.room(sizeOf(writes))[:frameBytes]
	for _, w := range writes {
		data = codec.Append(codec.Append(data, w.Key), w.Value)
	}
	frame(data, j.head.salt, j.stamp+1)
	data = data[:blocks(len(data))]
	if _, err := j.file.WriteAt(data, int64(j.offset)); err != nil {
		return err
	}
	j.stamp, j.offset = j.stamp+1, j.offset+len(data)
	return nil
}

// Checkpoint durably replaces the checkpoint with one that has every write up to stamp, and drops the records.
func (j *Journal) Checkpoint(stamp uint64, checkpoint []byte) error {
	j.head = head{stamp: stamp, count: j.head.count + 1, salt: j.head.salt, checkpoint: checkpoint}
	data := j.room(firstRecord)
	j.head.encode(data)
	j.stamp, j.offset = stamp, firstRecord
	// One after the other, since a power cut may garble all that is being written.
	if _, err := j.file.WriteAt(data[:blockBytes], 0); err != nil {
		return err
	}
	_, err := j.file.WriteAt(data[blockBytes:], blockBytes)
	return err
}

// Verify reads the journal back, and checks that it has all that was written.
func (j *Journal) Verify() error {
	data, err := j.read()
	if err != nil {
		return err
	}
	var read Journal
	if _, err = read.replay(data); err == nil && read.stamp != j.stamp {
		err = fmt.Errorf("%w: the journal ends at record %d, not %d", record.ErrCorrupt, read.stamp, j.stamp)
	}
	return err
}

// Close releases the file.
func (j *Journal) Close() error { return j.file.Close() }

// room returns zeroed blocks for size bytes.
func (j *Journal) room(size int) []byte {
	size = blocks(size)
	if size > len(j.buffer) {
		j.buffer = aligned(min(2*size, maxRecordBytes))
	}
	clear(j.buffer[:size])
	return j.buffer[:size]
}

func blocks(size int) int { return (size + blockBytes - 1) / blockBytes * blockBytes }

// aligned returns memory that direct I/O accepts.
func aligned(size int) []byte {
	data := make([]byte, size+blockBytes)
	skip := int(-uintptr(unsafe.Pointer(&data[0])) % blockBytes)
	return data[skip : skip+size]
}

// sizeOf is at least the size of a record of writes.
func sizeOf(writes []record.Write) int {
	size := frameBytes
	for _, w := range writes {
		size += 2*binary.MaxVarintLen32 + len(w.Key) + len(w.Value)
	}
	return size
}
