package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// newFiles syncs a directory whenever files have appeared in it. Badger does not, so a power cut
// could take away a log whose contents it had synced.
type newFiles struct {
	dir     string
	watcher int // an inotify descriptor, or -1 if there is none to be had and every write must sync
}

func watchNewFiles(dir string) (*newFiles, error) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if err != nil {
		return &newFiles{dir, -1}, nil
	}
	if _, err := unix.InotifyAddWatch(fd, dir, unix.IN_CREATE); err != nil {
		return &newFiles{dir, -1}, unix.Close(fd)
	}
	return &newFiles{dir, fd}, nil
}

func (n *newFiles) sync() error {
	var events [1024]byte
	for appeared := false; ; appeared = true {
		_, err := unix.Read(n.watcher, events[:])
		if errors.Is(err, unix.EAGAIN) && !appeared {
			return nil
		} else if err != nil {
			return syncDir(n.dir)
		}
	}
}

func (n *newFiles) close() error {
	if n.watcher < 0 {
		return nil
	}
	return unix.Close(n.watcher)
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// makeDir durably creates dir and any missing parents, for their owner alone.
func makeDir(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	return syncDir(parent)
}
