package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"votefs/store/engine/blobs"
	"votefs/store/engine/pages"
)

// Salvage empties a damaged store that is closed of all but the payloads that its pages still lead to. Opened again it
// is a new store, without a vote, and repair brings it the map and only the payloads that it lacks. If Salvage fails,
// the damage is too near the root for that, and the store is as it was or has been salvaged after all.
func (d Dir) Salvage(name string) error {
	disk, contents, err := openUnread(filepath.Join(d.path, name), d.log)
	if err != nil {
		return err
	}
	err = disk.salvage(contents.Stamp + uint64(len(contents.Records)) + 1)
	return errors.Join(err, disk.blobs.Close(), disk.journal.Close())
}

// salvage needs no lock, since nobody else has the disk.
func (d *fileDisk) salvage(stamp uint64) error {
	if err := d.blobs.Verify(); err != nil {
		return err
	}
	kept := map[uint64]uint64{} // a bit for each blob's number
	tree, err := pages.Open(d.saved.root, d.blobs.Read, pages.NewCache(0)).Salvage(space(payloadSpace), func(ref blobs.Ref) {
		kept[ref.Number/64] |= 1 << (ref.Number % 64)
	})
	if err != nil {
		return fmt.Errorf("reading the root page: %w", err)
	}
	var dead []blobs.Ref
	if err := d.blobs.From(0, func(ref blobs.Ref) {
		d.saved.next = max(d.saved.next, ref.Number+1)
		if kept[ref.Number/64]&(1<<(ref.Number%64)) == 0 {
			dead = append(dead, ref)
		}
	}); err != nil {
		return err
	}
	d.saved.dead = blobs.Ref{}
	if err := d.saveLocked(treeVersion{tree, stamp, &sync.RWMutex{}}); err != nil {
		return err
	}
	return d.writeBlobs(&blobs.Group{}, dead)
}
