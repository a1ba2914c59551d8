package blobs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A file of badger's value log is a header and then records. A record is two bytes of flags, the lengths of key and
// value, an expiry time, the key, the value, and a checksum.

const (
	logHeaderBytes = 20
	sumBytes       = 4
	// stageDir is where badger looks for the value log when it opens. It would map every file that it found.
	stageDir = "stage"
)

func logName(number uint32) string { return fmt.Sprintf("%06d.vlog", number) }

func logPath(dir string, number uint32) string { return filepath.Join(dir, logName(number)) }

// logSizes returns the size of each file of the value log.
func logSizes(dir string) (map[uint32]int64, error) {
	entries, err := os.ReadDir(dir)
	sizes := map[uint32]int64{}
	for _, e := range entries {
		name, isLog := strings.CutSuffix(e.Name(), ".vlog")
		number, _ := strconv.ParseUint(name, 10, 32)
		if info, err := e.Info(); isLog && number > 0 && err == nil {
			sizes[uint32(number)] = info.Size()
		}
	}
	return sizes, err
}

// prepareLogs removes the memtable's logs that a crash left empty, which badger refuses to open, and ends the newest
// file of the value log where its data does. It then stages an empty file, so that badger's next has a new number.
func prepareLogs(dir string) error {
	journals, _ := filepath.Glob(filepath.Join(escapeGlob.Replace(dir), "*.mem")) // the pattern is well formed
	for _, path := range journals {
		if info, err := os.Stat(path); err == nil && info.Size() == 0 {
			if err := os.Remove(path); err != nil {
				return err
			}
		}
	}
	sizes, err := logSizes(dir)
	var newest uint32
	for number := range sizes {
		newest = max(newest, number)
	}
	stage := filepath.Join(dir, stageDir)
	if err := errors.Join(err, os.RemoveAll(stage), os.Mkdir(stage, 0o700)); err != nil || newest == 0 {
		return err
	}
	return errors.Join(dropTrailingHole(logPath(dir, newest)), os.WriteFile(logPath(stage, newest), make([]byte, logHeaderBytes), 0o600))
}

var escapeGlob = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

// unstage moves the file that badger has just made to where the others are. alias is badger's name for the directory.
func (d *DB) unstage(alias string) error {
	number := *d.internals.newest
	if err := os.Rename(logPath(filepath.Join(alias, stageDir), number), logPath(alias, number)); err != nil {
		return err
	}
	d.internals.moveLogs(alias, logPath(alias, number))
	return d.reconcileLogsLocked()
}

func dropTrailingHole(path string) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	var end int64
	for err == nil {
		var data int64
		data, err = f.Seek(end, unix.SEEK_DATA)
		if err == nil {
			end, err = f.Seek(data, unix.SEEK_HOLE)
		}
	}
	if errors.Is(err, unix.ENXIO) {
		err = f.Truncate(max(end, logHeaderBytes))
	}
	return errors.Join(err, f.Close())
}

func (d *DB) openLog(number uint32) (fd int, err error) {
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		fd, err = unix.Openat(int(d.pinned.Fd()), logName(number), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return 0, &fs.PathError{Op: "open", Path: logPath(d.dir, number), Err: err}
	}
	return fd, nil
}

// readAt returns the value of a record. If its size is given, nothing else of the record is read.
func (d *DB) readAt(at place, size uint32) ([]byte, error) {
	offset, length := int64(at.offset), int64(at.length)-sumBytes
	if size != 0 {
		offset, length = offset+length-int64(size), int64(size)
	}
	if length <= 0 || offset < int64(at.offset) {
		return nil, errGarbled
	}
	fd, err := d.openLog(at.file)
	if err != nil {
		return nil, err
	}
	data := make([]byte, length)
	if err := d.readUnlessHung(fd, at, data, offset); err != nil {
		return nil, &fs.PathError{Op: "read", Path: logPath(d.dir, at.file), Err: err}
	}
	if size != 0 {
		return data, nil
	}
	return valueIn(data)
}

var errGarbled = errors.New("its record in the value log is garbled")

// valueIn goes by the record's length, which badger's tables have under a checksum, and not by those in the record.
func valueIn(record []byte) ([]byte, error) {
	const fixedBytes = 2 + 1 + 1 + 9 + 8 // flags, the key's length, the expiry, the key and its time
	for lengthBytes := 1; lengthBytes <= binary.MaxVarintLen32; lengthBytes++ {
		size := len(record) - fixedBytes - lengthBytes
		if size > 0 && len(binary.AppendUvarint(nil, uint64(size))) == lengthBytes {
			return record[len(record)-size:], nil
		}
	}
	return nil, errGarbled
}
