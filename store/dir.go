package store

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
)

// removedSuffix marks a store that is being deleted, so that a crash cannot leave half of one in use.
const removedSuffix = ".removed"

// Dir keeps stores by name, each in a directory of its own.
type Dir struct {
	Path string
	Log  *slog.Logger
}

// List returns the names of the stores, and finishes any removal that was interrupted.
func (d Dir) List() (names []string, err error) {
	entries, err := os.ReadDir(d.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), removedSuffix) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(d.Path, e.Name())))
		} else if e.IsDir() {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// Open opens a store, or starts one.
func (d Dir) Open(name string) (*Store, error) { return Open(filepath.Join(d.Path, name), d.Log) }

// Remove deletes a store that is closed.
func (d Dir) Remove(name string) error {
	path := filepath.Join(d.Path, name)
	if err := errors.Join(os.RemoveAll(path+removedSuffix), os.Rename(path, path+removedSuffix), syncDir(d.Path)); err != nil {
		return err
	}
	return os.RemoveAll(path + removedSuffix)
}
