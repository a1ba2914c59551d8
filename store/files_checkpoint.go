// Invariant: a checkpoint's blobs are durable before the journal names its root, and a blob is deleted only once neither
// the journal nor any open view leads to it.

package store

import (
	"fmt"
	"sync"
	"time"

	"votefs/store/engine/blobs"
)

const (
	maxUnsavedPages = 512
	// No blob may be large beside a file of the value log. A crash loses the space of what is left off the list.
	maxListBytes = 4 << 20
	// What has been deleted is handed to badger this long after a write, if it comes to so much.
	collectDelay = time.Second
	collectBytes = 1 << 20
)

// garbageSet is the blobs that one checkpoint has no more use for. They are deleted when the views that
// were opened before it have closed.
type garbageSet struct {
	refs    []blobs.Ref
	readers *sync.RWMutex
}

// saveLocked makes v durable as a checkpoint, and current.
func (d *fileDisk) saveLocked(v treeVersion) (err error) {
	fresh := &blobs.Group{First: d.saved.next}
	v.BTree, err = v.Save(fresh)
	if err != nil {
		return err
	}
	dead := d.collectableLocked()
	if d.saved.dead.Number != 0 {
		d.garbage.Refs = append(d.garbage.Refs, d.saved.dead)
	}
	d.awaiting = append(d.awaiting, garbageSet{d.garbage.Refs, v.readers})
	var list []byte
	for _, g := range d.awaiting {
		for _, ref := range g.refs {
			if len(list) < maxListBytes {
				list = ref.Append(list)
			}
		}
	}
	next := checkpoint{root: v.Root()}
	if list != nil {
		next.dead = fresh.Add(list)
	}
	next.next = fresh.Next()
	if err := d.writeBlobs(fresh, dead); err != nil {
		return err
	}
	if err := d.journal.Checkpoint(v.stamp, next.encode()); err != nil {
		return err
	}
	d.saved, d.garbage.Refs, d.garbage.Pages, v.readers = next, nil, 0, &sync.RWMutex{}
	d.current.Store(&v)
	return nil
}

// collectableLocked returns the dead blobs that no view can want any more.
func (d *fileDisk) collectableLocked() (dead []blobs.Ref) {
	for len(d.awaiting) > 0 && d.awaiting[0].readers.TryLock() { // and never released
		dead = append(dead, d.awaiting[0].refs...)
		d.awaiting[0], d.awaiting = garbageSet{}, d.awaiting[1:]
	}
	return dead
}

func (d *fileDisk) writeBlobs(fresh *blobs.Group, dead []blobs.Ref) error {
	if err := needRoom(d.dir, uint64(fresh.Bytes)+blobs.Headroom); err != nil {
		return err
	}
	return d.blobs.Write(fresh, dead)
}

func needRoom(dir string, bytes uint64) error {
	if totalBytes, freeBytes := blobs.Space(dir); freeBytes < bytes && totalBytes > 0 {
		return fmt.Errorf("%w: %d MiB are free in %s", ErrFull, freeBytes>>20, dir)
	}
	return nil
}

// collectLaterLocked sees to it that space comes back even if there are no more writes.
func (d *fileDisk) collectLaterLocked() {
	if !d.collecting {
		d.collecting, d.collector = true, time.AfterFunc(collectDelay, d.collectGarbage)
	}
}

func (d *fileDisk) collectGarbage() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.collecting = false
	if d.failure == nil && bytesOf(d.garbage.Refs) >= collectBytes {
		d.failure = d.saveLocked(*d.current.Load())
	}
	awaitingBytes := 0
	for _, g := range d.awaiting {
		awaitingBytes += bytesOf(g.refs)
	}
	if d.failure == nil && awaitingBytes >= collectBytes {
		d.failure = d.writeBlobs(&blobs.Group{}, d.collectableLocked())
		if len(d.awaiting) > 0 {
			d.collectLaterLocked()
		}
	}
}

func bytesOf(refs []blobs.Ref) (bytes int) {
	for _, ref := range refs {
		bytes += int(ref.Size)
	}
	return bytes
}
