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
	tidyDelay = time.Second
	tidyBytes = 1 << 20
)

// grave is the blobs that one checkpoint has no more use for. They are deleted when the views that
// were opened before it have closed.
type grave struct {
	refs    []blobs.Ref
	readers *sync.RWMutex
}

// save makes v durable as a checkpoint, and current.
func (d *fileDisk) save(v version) (err error) {
	fresh := &blobs.Batch{First: d.saved.next}
	if v.Tree, err = v.Save(fresh); err != nil {
		return err
	}
	dead := d.exhume()
	if d.saved.dead.Number != 0 {
		d.litter.Refs = append(d.litter.Refs, d.saved.dead)
	}
	d.graves = append(d.graves, grave{d.litter.Refs, v.readers})
	var list []byte
	for _, g := range d.graves {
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
	d.saved, d.litter.Refs, d.litter.Pages, v.readers = next, nil, 0, &sync.RWMutex{}
	d.current.Store(&v)
	return nil
}

// exhume returns the dead blobs that no view can want any more.
func (d *fileDisk) exhume() (dead []blobs.Ref) {
	for len(d.graves) > 0 && d.graves[0].readers.TryLock() {
		dead = append(dead, d.graves[0].refs...)
		d.graves[0], d.graves = grave{}, d.graves[1:]
	}
	return dead
}

func (d *fileDisk) writeBlobs(fresh *blobs.Batch, dead []blobs.Ref) error {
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

// tidyLater sees to it that space comes back even if there are no more writes.
func (d *fileDisk) tidyLater() {
	if !d.tidying {
		d.tidying, d.tidier = true, time.AfterFunc(tidyDelay, d.tidy)
	}
}

func (d *fileDisk) tidy() {
	d.writing.Lock()
	defer d.writing.Unlock()
	d.tidying = false
	if d.failure == nil && bytesOf(d.litter.Refs) >= tidyBytes {
		d.failure = d.save(*d.current.Load())
	}
	if d.failure == nil && d.buriedBytes() >= tidyBytes {
		if d.failure = d.writeBlobs(&blobs.Batch{}, d.exhume()); len(d.graves) > 0 {
			d.tidyLater()
		}
	}
}

func (d *fileDisk) buriedBytes() (bytes int) {
	for _, g := range d.graves {
		bytes += bytesOf(g.refs)
	}
	return bytes
}

func bytesOf(refs []blobs.Ref) (bytes int) {
	for _, ref := range refs {
		bytes += int(ref.Size)
	}
	return bytes
}
