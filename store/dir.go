package store

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"votefs/store/base/durable"
	"votefs/store/engine/blobs"
	"votefs/store/engine/pages"
)

// removedSuffix marks a store that is being deleted, so that a crash cannot leave half of one in use.
const removedSuffix = ".removed"

const asideSuffix = ".damaged"

// Dir keeps stores by name, each in a directory of its own.
type Dir struct {
	path  string
	cache *pages.SharedCache
	log   *slog.Logger
}

// NewDir returns the stores under path, which share a cache of about cacheBytes.
func NewDir(path string, cacheBytes int, log *slog.Logger) Dir {
	return Dir{path, pages.NewCache(cacheBytes), log}
}

// DropCache frees the memory of the cache.
func (d Dir) DropCache() { d.cache.Empty() }

// Open opens the store in dir, or starts one there, with a small cache of its own.
func Open(dir string, log *slog.Logger) (*Store, error) {
	return NewDir(filepath.Dir(dir), 4<<20, log).Open(filepath.Base(dir))
}

// List returns the names of the stores, and finishes any removal that was interrupted.
func (d Dir) List() (names []string, err error) {
	entries, err := os.ReadDir(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), removedSuffix) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(d.path, e.Name())))
		} else if e.IsDir() && !strings.HasSuffix(e.Name(), asideSuffix) {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// Open opens a store, or starts one.
func (d Dir) Open(name string) (s *Store, err error) {
	dir := filepath.Join(d.path, name)
	disk, err := openFiles(dir, d.cache, d.log)
	if err == nil {
		s, err = New(disk)
		if err != nil {
			_ = disk.Close() // err says what matters
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the store in %s: %w", dir, err)
	}
	return s, nil
}

// OpenShadow opens a closed store without changing it. All that it writes goes to a new directory, which the caller is to remove.
func (d Dir) OpenShadow(name, shadow string) (*Store, error) {
	dir := filepath.Join(d.path, name)
	err := blobs.Shadow(filepath.Join(dir, "blobs"), filepath.Join(shadow, "blobs"))
	if err == nil {
		err = blobs.CopyFile(filepath.Join(dir, "journal"), filepath.Join(shadow, "journal"))
	}
	if err != nil {
		return nil, err
	}
	return Dir{filepath.Dir(shadow), d.cache, d.log}.Open(filepath.Base(shadow))
}

// Remove deletes a store that is closed.
func (d Dir) Remove(name string) error {
	path := filepath.Join(d.path, name)
	if err := errors.Join(os.RemoveAll(path+removedSuffix), durable.Rename(path, path+removedSuffix)); err != nil {
		return err
	}
	return errors.Join(os.RemoveAll(path+removedSuffix), d.RemoveAside(name))
}

// SetAside moves a damaged store that is closed out of the way, in place of any earlier one.
func (d Dir) SetAside(name string) error {
	path := filepath.Join(d.path, name)
	return errors.Join(d.RemoveAside(name), durable.Rename(path, path+asideSuffix))
}

// RemoveAside deletes what SetAside has kept, if anything.
func (d Dir) RemoveAside(name string) error {
	return os.RemoveAll(filepath.Join(d.path, name+asideSuffix))
}
