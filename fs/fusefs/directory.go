package fusefs

import (
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/posix"
	"votefs/fs/shm"
)

const (
	// minEntryBytes and minPlusEntryBytes are the least room that a name takes in a reply.
	minEntryBytes     = 32
	minPlusEntryBytes = 160
	// maxPlus is how many names of a listing come with their attributes. Programs list a directory before they stat
	// its files, and by the end of a longer one the kernel would have dropped them again.
	maxPlus = 1 << 14
)

// A directory is an open one.
type directory struct {
	*posix.File
	*listing
	slot shm.Slot

	given atomic.Uint64 // how many entries have been asked for since it was last at the start
	// adrift says that a crash has lost what its offsets stand for. To count names instead would skip or repeat some.
	adrift atomic.Bool
}

// directoryAt returns the handle for a getdents, which fails if that is adrift and does not start afresh.
func (h *handler) directoryAt(in *fuse.ReadIn) (*directory, error) {
	d := h.dirs.get(in.Fh)
	if in.Offset > dots && d.adrift.Load() {
		return nil, syscall.EIO
	}
	if d.adrift.Swap(false) && d.slot != 0 {
		h.shared.At(d.slot).adrift = false
	}
	return d, nil
}

// OpenDir is opendir.
func (h *handler) OpenDir(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	err := c.tree.CollectTimes(c, c.ino)
	if err == nil {
		f := c.tree.Handle(c.ino)
		out.Fh = h.lastHandle.Add(1)
		slot := h.shared.Put(handleSlot{number: out.Fh, ino: c.ino, generation: f.Generation(), isDir: true})
		h.dirs.set(out.Fh, &directory{File: f, listing: h.listings.open(c.ino), slot: slot})
	}
	return c.status(err)
}

// ReadDir is getdents.
func (h *handler) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	d, err := h.directoryAt(in)
	if err != nil {
		return c.status(err)
	}
	add := func(entry fuse.DirEntry) (bool, error) {
		h.noteListed(c, entry.Ino)
		return out.AddDirEntry(entry), nil
	}
	return c.status(d.list(c, c.tree, in.Offset, int(in.Size/minEntryBytes)+1, add))
}

// ReadDirPlus is getdents with a lookup of each name.
func (h *handler) ReadDirPlus(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	type found struct {
		name  string
		out   *fuse.EntryOut
		entry posix.NameEntry
	}
	limit := int(in.Size/minPlusEntryBytes) + 1
	lookups := make([]found, 0, limit)
	d, err := h.directoryAt(in)
	if err != nil {
		return c.status(err)
	}
	if in.Offset == 0 {
		d.given.Store(0)
	}
	err = d.list(c, c.tree, in.Offset, limit, func(entry fuse.DirEntry) (bool, error) {
		h.noteListed(c, entry.Ino)
		entryOut := out.AddDirLookupEntry(entry)
		if entryOut == nil || entry.Name == "." || entry.Name == ".." || d.given.Add(1) > maxPlus {
			return entryOut != nil, nil
		}
		if c.leaves(entry.Ino) { // that container may not answer
			return true, nil
		}
		lookups = append(lookups, found{name: entry.Name, out: entryOut})
		err := c.tree.Prefetch(c, entry.Ino)
		return err == nil, err
	})
	if err != nil {
		return c.status(err)
	}
	// From the first lookup on, a recall has to wait for this reply, so none may wait for another mount. A name that would, or
	// that has gone since it was listed, gets inode 0, which the kernel takes for no lookup at all.
	for i, l := range lookups {
		if e, err := c.tree.Lookup(ended, c.ino, l.name); err == nil && !c.leaves(e.Ino) && e.Ino != 0 {
			lookups[i].entry = e
		}
	}
	for _, l := range lookups { // last, since timeouts run from the reply
		fillEntry(l.out, &l.entry)
	}
	return c.status(nil)
}

// FsyncDir is fsync of a directory.
func (h *handler) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	return c.status(h.dirs.get(in.Fh).Sync(c))
}

// ReleaseDir is closedir.
func (h *handler) ReleaseDir(in *fuse.ReleaseIn) {
	if d := h.dirs.remove(in.Fh); d != nil {
		h.listings.close(d.listing)
		d.Close()
		h.shared.Free(d.slot)
	}
}
