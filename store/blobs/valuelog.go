package blobs

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"

	"votefs/store/codec"
	"votefs/store/record"
)

// Badger takes the first bad record in a file of its value log for the end of that file. It cuts the
// newest file off there when it opens, and moves nothing from beyond there before it deletes a file.
// One flipped bit would cost all the blobs behind it, so this file knows how that log is laid out.

const logHeaderBytes = 20

func logNumber(path string) uint64 {
	number, _ := strconv.ParseUint(strings.TrimSuffix(filepath.Base(path), ".vlog"), 10, 64)
	return number
}

func logPath(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%06d.vlog", number))
}

// prepareLogs removes the files that a crash left just after creating them, which badger refuses to
// open. It then ends the newest file of the value log where its data does, and puts an empty one after it.
func prepareLogs(dir string) error {
	entries, err := os.ReadDir(dir)
	var newest uint64
	for _, e := range entries {
		ext := filepath.Ext(e.Name())
		if info, statErr := e.Info(); statErr == nil && info.Size() == 0 && (ext == ".mem" || ext == ".vlog") {
			err = errors.Join(err, os.Remove(filepath.Join(dir, e.Name())))
		} else if ext == ".vlog" {
			newest = max(newest, logNumber(e.Name()))
		}
	}
	if err != nil || newest == 0 {
		return err
	}
	if err := dropTrailingHole(logPath(dir, newest)); err != nil {
		return err
	}
	return os.WriteFile(logPath(dir, newest+1), make([]byte, logHeaderBytes), 0o600)
}

func dropTrailingHole(path string) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	var end int64
	for err == nil {
		var data int64
		if data, err = f.Seek(end, unix.SEEK_DATA); err == nil {
			end, err = f.Seek(data, unix.SEEK_HOLE)
		}
	}
	if errors.Is(err, unix.ENXIO) {
		err = f.Truncate(max(end, logHeaderBytes))
	}
	return errors.Join(err, f.Close())
}

// deadest returns the file that badger would reclaim next, and how much of it badger knows to be dead.
func deadest(dir string) (path string, deadBytes, fileBytes int64) {
	counts, _ := os.ReadFile(filepath.Join(dir, "DISCARD"))
	for ; len(counts) >= 16 && binary.BigEndian.Uint64(counts) != 0; counts = counts[16:] {
		if dead := int64(binary.BigEndian.Uint64(counts[8:])); dead > deadBytes {
			candidate := logPath(dir, binary.BigEndian.Uint64(counts))
			if info, err := os.Stat(candidate); err == nil {
				path, deadBytes, fileBytes = candidate, dead, info.Size()
			}
		}
	}
	return path, deadBytes, fileBytes
}

// rescue writes anew the live blobs that lie behind a bad record in a file.
func (s *Store) rescue(path string, size int64) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	data, err := unix.Mmap(int(f.Fd()), 0, int(size), unix.PROT_READ, unix.MAP_SHARED)
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	defer func() { _ = unix.Munmap(data) }()
	// What looks like a key may be none, but writing a blob once more does no harm.
	mark := append([]byte{0}, key(0)[:3]...)
	for rest, found := afterGoodRecords(data[min(logHeaderBytes, size):]), true; found && err == nil; {
		if _, rest, found = bytes.Cut(rest, mark); len(rest) >= 6 {
			err = s.rewrite(append(mark[1:4:4], rest[:6]...))
		}
	}
	return err
}

// afterGoodRecords skips records: two bytes of flags, the lengths of key and value, an expiry time,
// the key, the value, and a checksum of all that.
func afterGoodRecords(data []byte) []byte {
	for len(data) > 2 {
		r := codec.Reader{Rest: data[2:]}
		keyBytes, valueBytes, _ := r.Number(), r.Number(), r.Number()
		if r.Bad || keyBytes == 0 || max(keyBytes, valueBytes) > math.MaxUint32 || keyBytes+valueBytes+4 > uint64(len(r.Rest)) {
			break
		}
		end := len(data) - len(r.Rest) + int(keyBytes+valueBytes)
		if binary.BigEndian.Uint32(data[end:]) != record.Checksum(data[:end]) {
			break
		}
		data = data[end+4:]
	}
	return data
}

func (s *Store) rewrite(key []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if value, _ := s.get(key); len(value) > 0 {
		return s.commit([]*badger.Entry{badger.NewEntry(key, value)})
	}
	return nil
}
