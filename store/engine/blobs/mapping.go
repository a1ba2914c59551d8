package blobs

import (
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"
)

// Badger still writes through mappings, and reads its tables through them. The store faults those pages in first, with
// a system call: one that waits holds up nothing else, and one that fails returns an error.

const (
	// A file that is filled faster than this is of a stream, which is not to push all else out of memory.
	streamBytesPerSecond = 32 << 20
	// recordBytes is more than what a record takes besides its value, in the value log or in the memtable's log.
	recordBytes = 80
	// maxLockedBytes of tables are kept in memory, if the node is allowed to. They index about 100 GiB.
	maxLockedBytes = 32 << 20
)

// advise applies advice to the pages that data lies in.
func advise(data []byte, advice uintptr) error {
	start := uintptr(unsafe.Pointer(unsafe.SliceData(data)))
	within := start % uintptr(os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, start-within, uintptr(len(data))+within, advice); errno != 0 {
		return errno
	}
	return nil
}

func populate(data []byte, advice uintptr) error {
	err := advise(data, advice)
	for errors.Is(err, unix.EINTR) {
		err = advise(data, advice)
	}
	switch {
	case errors.Is(err, unix.EINVAL): // before Linux 5.14
		return nil
	case errors.Is(err, unix.EFAULT):
		return unix.EIO
	}
	return err
}

// prepareWriteLocked faults in the pages that a transaction is about to be written to.
func (d *DB) prepareWriteLocked(entries []*badger.Entry) error {
	bytes := 0
	for _, e := range entries {
		if len(e.Value) > 0 {
			bytes += recordBytes + len(e.Value)
		}
	}
	log, journal := d.newest.data[min(len(d.newest.data), int(d.internals.written.Load())):], d.internals.unwrittenJournal()
	err := populate(log[:min(len(log), bytes)], unix.MADV_POPULATE_WRITE)
	if err == nil {
		err = populate(journal[:min(len(journal), recordBytes*(len(entries)+2))], unix.MADV_POPULATE_WRITE)
	}
	if err != nil {
		return fmt.Errorf("writing to %s: %w", d.dir, err)
	}
	return nil
}

// loadTables faults in the tables that are new. Only the sweeper calls it.
func (s *sweeper) loadTables() (err error) {
	loaded, bytes := map[uint64]bool{}, 0
	s.db.internals.eachTable(func(id uint64, data []byte) {
		loaded[id], bytes = true, bytes+len(data)
		if !s.loaded[id] && (bytes > maxLockedBytes || unix.Mlock(data) != nil) {
			err = errors.Join(err, populate(data, unix.MADV_POPULATE_READ))
		}
	})
	s.loaded = loaded
	return err
}

// newestLog is the file that badger is writing.
type newestLog struct {
	number uint32
	since  time.Time
	data   []byte
}

// reconcileLogsLocked follows each write.
//
// Writing through small pages takes a fault and a TLB flush for each, which costs more than all else that a copy does.
// So the newest file is kept in huge pages, where the kernel has them.
func (d *DB) reconcileLogsLocked() error {
	old := d.newest
	d.newest.data = d.internals.mapped()
	if old.number == *d.internals.newest {
		_ = advise(d.newest.data, unix.MADV_DONTNEED) // after a sync, the next write would split the huge page that it falls in
		return nil
	}
	if err := d.internals.releaseFullLogs(); err != nil {
		return err
	}
	if old.number != 0 && float64(d.logFileBytes) > streamBytesPerSecond*time.Since(old.since).Seconds() {
		d.evict(old.number)
	}
	d.newest.number, d.newest.since = *d.internals.newest, time.Now()
	_ = advise(d.newest.data, unix.MADV_HUGEPAGE) // not every kernel has them
	_ = advise(d.newest.data, unix.MADV_DONTNEED)
	d.evict(d.newest.number) // badger has touched its start, and the kernel would go on reading ahead in small pages
	return nil
}

// evict drops a file's clean pages from memory.
func (d *DB) evict(number uint32) {
	if fd, err := d.openLog(number); err == nil {
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
		_ = unix.Close(fd)
	}
}
