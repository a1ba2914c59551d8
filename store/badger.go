package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"golang.org/x/sys/unix"
)

const (
	memTableBytes = 16 << 20
	// Smaller values stay in the tree, which syncs one file for them rather than two.
	valueLogThresholdBytes = 8 << 10
	valueLogFileBytes      = 64 << 20
)

// badgerDisk is the Disk of a real node.
type badgerDisk struct {
	db      *badger.DB
	dir     string
	files   *newFiles
	log     *badgerLog
	sweeper *sweeper
	writing sync.Mutex // badger refuses writes during part of a sweep
}

// Open opens the store in dir, or starts one there.
func Open(dir string, log *slog.Logger) (*Store, error) {
	disk, err := openBadger(dir, log)
	if err != nil {
		return nil, fmt.Errorf("cannot open the store in %s: %w", dir, err)
	}
	s, err := New(disk)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot open the store in %s: %w", dir, err), disk.Close())
	}
	return s, nil
}

func openBadger(dir string, log *slog.Logger) (*badgerDisk, error) {
	if err := makeDir(dir); err != nil {
		return nil, err
	}
	if err := removeEmptyLogs(dir); err != nil {
		return nil, err
	}
	files, err := watchNewFiles(dir)
	if err != nil {
		return nil, err
	}
	d := &badgerDisk{dir: dir, files: files, log: &badgerLog{log: log}}
	d.db, err = badger.Open(badger.DefaultOptions(dir).
		WithSyncWrites(true).
		WithDetectConflicts(false).
		WithMetricsEnabled(false).
		WithLogger(d.log).
		WithMemTableSize(memTableBytes).
		WithNumMemtables(3).
		WithNumCompactors(2).
		WithValueThreshold(valueLogThresholdBytes).
		WithValueLogFileSize(valueLogFileBytes).
		WithCompression(options.None).
		WithBlockCacheSize(16 << 20).
		WithChecksumVerificationMode(options.OnBlockRead))
	if err != nil {
		return nil, errors.Join(err, files.close())
	}
	d.sweeper = startSweeper(d)
	if err := d.redo(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// removeEmptyLogs removes the files that a crash left just after creating them, which badger
// refuses to open.
func removeEmptyLogs(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if ext := filepath.Ext(e.Name()); ext != ".mem" && ext != ".vlog" {
			continue
		}
		if info, statErr := e.Info(); statErr == nil && info.Size() == 0 {
			err = errors.Join(err, os.Remove(filepath.Join(dir, e.Name())))
		}
	}
	return err
}

func (d *badgerDisk) Get(key string) (value []byte, err error) {
	txn := d.db.NewTransaction(false)
	defer txn.Discard()
	item, err := txn.Get([]byte(key))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return valueOf(item)
}

// valueOf copies an item's value. Badger reports a failed read of its value log as an empty value.
func valueOf(item *badger.Item) (value []byte, err error) {
	err = item.Value(func(mapped []byte) error {
		if value = append(value, mapped...); len(value) == 0 {
			return fmt.Errorf("%w: cannot read the value of %q", ErrCorrupt, item.Key())
		}
		return nil
	})
	return value, err
}

func (d *badgerDisk) Stamp() uint64 {
	txn := d.db.NewTransaction(false)
	defer txn.Discard()
	return txn.ReadTs()
}

func (d *badgerDisk) Space() (totalBytes, freeBytes uint64) {
	var st unix.Statfs_t
	if unix.Statfs(d.dir, &st) != nil {
		return 0, 0
	}
	return st.Blocks * uint64(st.Bsize), st.Bavail * uint64(st.Bsize)
}

func (d *badgerDisk) Verify() error {
	if err := d.db.VerifyChecksum(); err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return nil
}

func (d *badgerDisk) Close() error {
	d.sweeper.stop()
	return errors.Join(d.db.Close(), d.files.close())
}

// badgerLog passes on badger's errors and nothing else. It is also the only place where badger
// mentions that it failed to sync its value log.
type badgerLog struct {
	log        *slog.Logger
	failedSync atomic.Pointer[error]
}

func (l *badgerLog) Errorf(format string, args ...any) {
	err := errors.New(strings.TrimSpace(fmt.Sprintf(format, args...)))
	if strings.Contains(format, "sync") {
		l.failedSync.Store(&err)
	}
	l.log.Error("the store reports an error", "error", err)
}

func (*badgerLog) Warningf(string, ...any) {}
func (*badgerLog) Infof(string, ...any)    {}
func (*badgerLog) Debugf(string, ...any)   {}
