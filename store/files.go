package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"votefs/store/base/codec"
	"votefs/store/base/durable"
	"votefs/store/engine/blobs"
	"votefs/store/engine/journal"
	"votefs/store/engine/pages"
	"votefs/store/record"
)

// fileDisk is the Disk of a real node: a tree of pages in badger, and a journal that has the tree's
// root and the small writes since that was saved.
type fileDisk struct {
	dir     string
	blobs   *blobs.DB
	current atomic.Pointer[treeVersion]

	// mu guards the rest, and orders changes of current. The journal and the blobs are written under it; reads never take it.
	mu         sync.Mutex
	journal    *journal.Journal
	failure    error
	saved      checkpoint
	garbage    pages.Garbage // what the saved tree has and the current one does not
	awaiting   []garbageSet  // yet to be deleted, oldest first
	collector  *time.Timer   // runs collectGarbage
	collecting bool          // the collector is due
}

// treeVersion is the map after one write.
type treeVersion struct {
	pages.BTree
	stamp uint64
	// Held for reading by views of the versions between two checkpoints, and then for good by
	// whoever deletes their blobs.
	readers *sync.RWMutex
}

// checkpoint is what the journal says of badger.
type checkpoint struct {
	root blobs.Ref
	dead blobs.Ref // a list of blobs that are to be deleted
	next uint64    // blobs from this number on are of a checkpoint that was never finished
}

func (c checkpoint) encode() []byte {
	return binary.AppendUvarint(c.dead.Append(c.root.Append(nil)), c.next)
}

func openFiles(dir string, cache *pages.SharedCache, log *slog.Logger) (*fileDisk, error) {
	d, contents, err := openUnread(dir, log)
	if err != nil {
		return nil, err
	}
	if err := d.replay(contents, cache); err != nil {
		return nil, errors.Join(err, d.blobs.Close(), d.journal.Close())
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.collectLaterLocked()
	return d, nil
}

// openUnread opens the journal and the blobs, and reads no page.
func openUnread(dir string, log *slog.Logger) (d *fileDisk, contents journal.Contents, err error) {
	if err := durable.MakeDir(dir); err != nil {
		return nil, contents, err
	} else if err := needRoom(dir, floorBytes/2); err != nil {
		return nil, contents, err
	}
	journalPath, blobsDir := filepath.Join(dir, "journal"), filepath.Join(dir, "blobs")
	if missing(journalPath) {
		if !missing(blobsDir) {
			return nil, contents, fmt.Errorf("%w: the journal is missing", ErrCorrupt)
		} else if err := journal.Create(journalPath); err != nil {
			return nil, contents, err
		}
	}
	d = &fileDisk{dir: dir}
	d.journal, contents, err = journal.Open(journalPath)
	if err != nil {
		return nil, contents, err
	}
	r := codec.Reader{Rest: contents.Checkpoint}
	d.saved = checkpoint{blobs.ReadRef(&r), blobs.ReadRef(&r), max(1, r.Number())}
	if contents.Checkpoint == nil {
		err = os.RemoveAll(blobsDir) // nothing in it is in use, and its creation may have been cut short
	}
	if err == nil {
		d.blobs, err = blobs.Open(blobsDir, log)
	}
	if err != nil {
		return nil, contents, errors.Join(err, d.journal.Close())
	}
	return d, contents, nil
}

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func (d *fileDisk) replay(contents journal.Contents, cache *pages.SharedCache) (err error) {
	v := &treeVersion{pages.Open(d.saved.root, d.blobs.Read, cache), contents.Stamp, &sync.RWMutex{}}
	for _, writes := range contents.Records {
		v.stamp++
		v.BTree, err = v.Apply(writes, v.stamp, &d.garbage)
		if err != nil {
			return err
		}
	}
	d.current.Store(v)
	var dead []blobs.Ref
	err = d.blobs.From(d.saved.next, func(ref blobs.Ref) { dead, d.saved.next = append(dead, ref), ref.Number+1 })
	if d.saved.dead.Number != 0 {
		list, _ := d.blobs.Read(d.saved.dead) // without it, some space is lost and nothing else
		for r := (codec.Reader{Rest: list}); len(r.Rest) > 0; {
			dead = append(dead, blobs.ReadRef(&r))
		}
	}
	d.awaiting = []garbageSet{{dead, &sync.RWMutex{}}}
	return err
}

func (d *fileDisk) View() View { return d.view() }

func (d *fileDisk) view() *treeVersion {
	for {
		if v := d.current.Load(); v.readers.TryRLock() {
			return v
		}
	}
}

// Close ends a view.
func (v *treeVersion) Close() { v.readers.RUnlock() }

func (d *fileDisk) Get(key string) ([]byte, error) {
	v := d.view()
	defer v.Close()
	return v.Get(key)
}

func (d *fileDisk) Has(key string) (bool, error) {
	v := d.view()
	defer v.Close()
	return v.Has(key)
}

func (d *fileDisk) Stamp() uint64 { return d.current.Load().stamp }

func (d *fileDisk) Space() (totalBytes, freeBytes uint64) { return d.blobs.Space() }

// Verify starts with a checkpoint, which makes damage to the journal's records of no account.
func (d *fileDisk) Verify() error {
	d.mu.Lock()
	if v := d.current.Load(); d.failure == nil && v.Root().Number == 0 && needRoom(d.dir, floorBytes) == nil {
		d.failure = d.saveLocked(*v)
	}
	err := d.failure
	if err == nil {
		err = d.journal.Verify()
	}
	d.mu.Unlock()
	if err == nil {
		err = d.blobs.Verify()
	}
	if err != nil {
		return err
	}
	v := d.view()
	defer v.Close()
	return v.Verify()
}

func (d *fileDisk) Write(writes []record.Write) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure == nil {
		d.failure = d.writeLocked(writes)
		d.collectLaterLocked()
	}
	return d.failure
}

func (d *fileDisk) writeLocked(writes []record.Write) (err error) {
	v := *d.current.Load()
	v.stamp++
	v.BTree, err = v.Apply(writes, v.stamp, &d.garbage)
	if err != nil {
		return err
	}
	if !d.journal.Fits(writes) || d.garbage.Pages > maxUnsavedPages {
		return d.saveLocked(v)
	}
	if err := d.journal.Append(writes); err != nil {
		return err
	}
	d.current.Store(&v)
	return nil
}

// Close makes a checkpoint, because damage to the journal's last record cannot be told from a crash.
func (d *fileDisk) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if v := d.current.Load(); d.failure == nil && v.Root().Number == 0 {
		err = d.saveLocked(*v)
	}
	d.failure = errClosed
	d.collector.Stop()
	return errors.Join(err, d.blobs.Close(), d.journal.Close())
}
