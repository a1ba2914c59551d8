package blobs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"votefs/store/base/durable"
	"votefs/store/record"
)

// Headroom is the room that must be free beyond what is being written. Badger dies on a full disk.
const Headroom = 16 << 20

// Space returns the size of the filesystem that holds dir, and what is free.
func Space(dir string) (totalBytes, freeBytes uint64) {
	var st unix.Statfs_t
	if unix.Statfs(dir, &st) != nil {
		return 0, 0
	}
	return st.Blocks * uint64(st.Frsize), st.Bavail * uint64(st.Frsize)
}

// dirWatch looks after badger's directory. Badger writes through mappings, in goroutines of its own, so
// a write that cannot be made kills the process, and one that must wait for a frozen disk stops it.
// Nor does it sync the directory, so a power cut could take away a log whose contents it had synced.
type dirWatch struct {
	dir     string
	sizes   map[string]int64  // by extension, what the logs in use may grow to
	active  map[string]string // by extension, their paths
	sized   map[string]string // the last of those that was seen at its full size
	watcher int               // an inotify descriptor, or -1 if there is none to be had
}

func watchDir(dir string, sizes map[string]int64) *dirWatch {
	f := &dirWatch{dir: dir, sizes: sizes, sized: map[string]string{}, watcher: -1}
	if fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC); err == nil {
		f.watcher = fd
		if _, err := unix.InotifyAddWatch(fd, dir, unix.IN_CREATE); err != nil {
			f.close()
		}
	}
	return f
}

// check is called before and after each write.
func (f *dirWatch) check() error {
	if err := f.touch(); err != nil {
		return err
	}
	if f.appeared() || f.active == nil {
		if err := errors.Join(durable.SyncDir(f.dir), f.findActive()); err != nil {
			return err
		}
	}
	for ext, path := range f.active {
		switch info, err := os.Stat(path); {
		case err == nil && info.Size() >= f.sizes[ext]:
			f.sized[ext] = path
		case f.appeared():
			f.active = nil // a sweep has just moved on to another
			return nil
		case f.sized[ext] == path: // or else it is only now being made
			return fmt.Errorf("%w: %s has been cut short", record.ErrCorrupt, path)
		}
	}
	return nil
}

// touch fails or waits, in a system call, where a write to a mapping would fault.
func (f *dirWatch) touch() error {
	return os.NewSyscallError("writing to "+f.dir, unix.Utimes(f.dir, nil))
}

// appeared reports whether files may have been created since it was last called.
func (f *dirWatch) appeared() (some bool) {
	var events [1024]byte
	for ; ; some = true {
		if _, err := unix.Read(f.watcher, events[:]); err != nil {
			return some || !errors.Is(err, unix.EAGAIN)
		}
	}
}

func (f *dirWatch) findActive() error {
	entries, err := os.ReadDir(f.dir)
	f.active = map[string]string{}
	for _, e := range entries {
		// Names are numbers, padded to a width that they may outgrow.
		if ext, path := filepath.Ext(e.Name()), filepath.Join(f.dir, e.Name()); f.sizes[ext] != 0 && len(path) >= len(f.active[ext]) {
			f.active[ext] = path
		}
	}
	return err
}

func (f *dirWatch) close() {
	if f.watcher >= 0 {
		_ = unix.Close(f.watcher)
		f.watcher = -1
	}
}
