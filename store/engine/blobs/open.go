package blobs

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"
	"golang.org/x/sys/unix"

	"votefs/store/base/durable"
	"votefs/store/record"
)

const (
	memTableBytes = 4 << 20
	// A directory should not have too many files. But the newest of the value log is never
	// reclaimed, so it must be small beside the disk.
	logFilesPerDisk                  = 4096
	minLogFileBytes, maxLogFileBytes = 16 << 20, 1 << 30
	// closeTimeout bounds the closing of a store that has failed, which may hold its own locks for ever.
	closeTimeout = 2 * time.Second
)

// Open opens the blobs in dir, or starts with none.
func Open(dir string, log *slog.Logger) (*DB, error) {
	if err := errors.Join(durable.MakeDir(dir), prepareLogs(dir)); err != nil {
		return nil, err
	}
	pinned, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	d := &DB{dir: dir, pinned: pinned}
	d.log = &badgerLog{log, d.fail}
	totalBytes, _ := Space(dir)
	// A badger that could not be closed must never touch the files of its successor at the same path.
	alias := fmt.Sprintf("/proc/self/fd/%d", pinned.Fd())
	opts := badger.DefaultOptions(alias).
		WithValueDir(filepath.Join(alias, stageDir)).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithMetricsEnabled(false).
		WithLogger(d.log).
		WithMemTableSize(memTableBytes).
		WithNumMemtables(2).
		WithNumCompactors(0). // the sweeper compacts
		WithNumLevelZeroTables(1).
		WithNumLevelZeroTablesStall(1 << 20).
		WithValueThreshold(32). // the mark that ends a transaction must stay below this
		WithValueLogFileSize(min(max(int64(totalBytes/logFilesPerDisk), minLogFileBytes), maxLogFileBytes)).
		WithValueLogMaxEntries(math.MaxUint32).
		WithCompression(options.None).
		WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead)
	err = d.guard(func() (err error) {
		if err = tryTables(opts); err == nil {
			d.badger, err = badger.OpenManaged(opts)
		}
		if err != nil {
			return err
		}
		d.internals, d.logFileBytes = internalsOf(d.badger), opts.ValueLogFileSize
		return d.unstage(alias)
	})
	if err != nil {
		abandon(pinned)
		return nil, classify(errors.New(strings.ReplaceAll(err.Error(), alias, dir)))
	}
	d.time = d.badger.MaxVersion()
	d.badger.SetDiscardTs(d.time)
	d.watch = watchDir(dir, map[string]int64{".mem": memTableBytes, ".vlog": opts.ValueLogFileSize})
	d.fail(d.watch.check())
	d.sweeper = newSweeper(d)
	d.sweeper.tables()
	if isShadow(dir) {
		close(d.sweeper.done)
	} else {
		go d.sweeper.run(d.time > 0)
	}
	return d, nil
}

// classify takes a failure to open for damage, unless the system gave some other reason. Badger keeps
// only the text of errors.
func classify(err error) error {
	notDamage := []syscall.Errno{
		syscall.EACCES, syscall.EPERM, syscall.EROFS, syscall.EIO, syscall.ENOSPC, syscall.EDQUOT,
		syscall.ENOMEM, syscall.EMFILE, syscall.ENFILE, syscall.EAGAIN,
	}
	if slices.ContainsFunc(notDamage, func(e syscall.Errno) bool { return strings.Contains(err.Error(), e.Error()) }) {
		return err
	}
	return fmt.Errorf("%w: %s", record.ErrCorrupt, strings.TrimPrefix(firstLine(err), record.ErrCorrupt.Error()+": "))
}

func firstLine(of any) string {
	line, _, _ := strings.Cut(strings.TrimSpace(fmt.Sprint(of)), "\n")
	return line
}

// guard runs code that reads badger's files. Damage in those can make it panic, and a short or
// unreadable file makes it fault. Either may leave locks held, so the store then takes no more writes.
func (d *DB) guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: one of badger'd files is cut short or garbled (%s)", record.ErrCorrupt, firstLine(cause))
			d.fail(err)
		}
	}()
	return f()
}

// tryTables opens each table once, because badger does so in goroutines that guard cannot cover.
func tryTables(opts badger.Options) error {
	file, err := os.Open(filepath.Join(opts.Dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	manifest, _, err := badger.ReplayManifestFile(file, 0, opts)
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	for id := range manifest.Tables {
		mapped, err := z.OpenMmapFile(table.NewFilename(id, opts.Dir), os.O_RDONLY, 0)
		if err != nil {
			return err
		}
		if err := populate(mapped.Data, unix.MADV_POPULATE_READ); err != nil {
			return errors.Join(errors.New("a table cannot be read"), mapped.Close(-1))
		}
		t, err := table.OpenTable(mapped, table.Options{ChkMode: options.OnBlockRead})
		if err != nil {
			return err
		}
		if err := t.Close(-1); err != nil {
			return err
		}
	}
	return nil
}

// Close releases the files. Closing writes a table, so on a disk that is full or broken they are
// left as a crash would leave them.
func (d *DB) Close() error {
	stopped := d.sweeper.stop()
	if !stopped {
		d.fail(os.ErrClosed)
		abandon(d.pinned)
		return nil
	}
	defer d.watch.close()
	if _, freeBytes := Space(d.watch.dir); freeBytes < Headroom || d.watch.touch() != nil {
		abandon(d.pinned)
		return nil
	}
	if d.failure.Load() == nil {
		return errors.Join(d.badger.Close(), d.pinned.Close())
	}
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		_ = d.guard(d.badger.Close) // it has failed already
	}()
	select {
	case <-closed:
	case <-time.After(closeTimeout):
	}
	abandon(d.pinned)
	return nil
}

// abandoned keeps descriptors open, so that their numbers never come to name another directory.
var abandoned sync.Map

func abandon(dir *os.File) { abandoned.Store(dir, nil) }
