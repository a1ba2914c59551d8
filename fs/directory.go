package fs

import (
	"context"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/tree"
)

const (
	// dots is how many offsets "." and ".." take.
	dots = 2
	// minEntryBytes and minPlusEntryBytes are the least room that a name takes in a reply.
	minEntryBytes     = 32
	minPlusEntryBytes = 160
	// maxRemembered is how many of the latest offsets a listing can go back to exactly.
	maxRemembered = 1 << 14
	skipBatch     = 1024
	// maxPlus is how many names of a listing come with their attributes. Programs list a directory before they stat
	// its files, and by the end of a longer one the kernel would have dropped them again.
	maxPlus = 1 << 14
)

// A directory is an open listing. It goes on from the last name that it gave, so it neither skips nor repeats a
// name that stays, whatever happens to the others.
type directory struct {
	*tree.File
	ino uint64

	mu    sync.Mutex
	first uint64   // how many names came before names[0]
	names []string // those given lately
}

// resume returns the name after which the listing goes on once it has given count names. For a place that it does
// not remember it counts names. It reports false if there are not that many.
func (d *directory) resume(ctx context.Context, t *tree.Tree, count uint64) (after string, ok bool, err error) {
	if count <= d.first {
		d.first, d.names = 0, nil
	}
	for {
		known := d.first + uint64(len(d.names))
		d.names = d.names[:min(known, count)-d.first]
		if len(d.names) > 0 {
			after = d.names[len(d.names)-1]
		}
		if count <= known {
			return after, true, nil
		}
		names, _, err := t.List(ctx, d.ino, after, int(min(count-known, skipBatch)))
		if err != nil || len(names) == 0 {
			return "", false, err
		}
		for _, n := range names {
			d.remember(n.Name)
		}
	}
}

func (d *directory) remember(name string) {
	if len(d.names) == 2*maxRemembered {
		d.first, d.names = d.first+maxRemembered, append(d.names[:0], d.names[maxRemembered:]...)
	}
	d.names = append(d.names, name)
}

// list calls add with up to limit entries from offset on, until it reports that the reply is full.
func (d *directory) list(ctx context.Context, t *tree.Tree, offset uint64, limit int, add func(fuse.DirEntry) (bool, error)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	after, ok, err := d.resume(ctx, t, max(offset, dots)-dots)
	if !ok {
		return err
	}
	names, parent, err := t.List(ctx, d.ino, after, limit)
	if err != nil {
		return err
	}
	specials := [dots]fuse.DirEntry{{Name: ".", Ino: d.ino, Mode: syscall.S_IFDIR}, {Name: "..", Ino: parent, Mode: syscall.S_IFDIR}}
	for _, entry := range specials[min(offset, dots):] {
		if ok, err := add(entry); !ok {
			return err
		}
	}
	for _, n := range names {
		if ok, err := add(fuse.DirEntry{Name: n.Name, Ino: n.Ino, Mode: n.Type}); !ok {
			return err
		}
		d.remember(n.Name)
	}
	return nil
}

// OpenDir is opendir.
func (h *handler) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ino := h.inode(in.NodeId)
	out.Fh = h.dirs.add(&directory{File: h.forest.tree(ino).Handle(ino), ino: ino})
	return fuse.OK
}

// ReadDir is getdents.
func (h *handler) ReadDir(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	add := func(entry fuse.DirEntry) (bool, error) { return out.AddDirEntry(entry), nil }
	return c.status(h.dirs.get(in.Fh).list(c, c.tree, in.Offset, int(in.Size/minEntryBytes)+1, add))
}

// ReadDirPlus is getdents with a lookup of each name.
func (h *handler) ReadDirPlus(interrupt <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	type found struct {
		out   *fuse.EntryOut
		entry tree.Entry
	}
	limit := int(in.Size/minPlusEntryBytes) + 1
	lookups := make([]found, 0, limit)
	err := h.dirs.get(in.Fh).list(c, c.tree, in.Offset, limit, func(entry fuse.DirEntry) (bool, error) {
		entryOut := out.AddDirLookupEntry(entry)
		if entryOut == nil || entry.Name == "." || entry.Name == ".." || in.Offset > maxPlus {
			return entryOut != nil, nil
		}
		// A name that has gone since it was listed gets inode 0, which the kernel takes for no lookup at all.
		e, err := c.tree.Lookup(c, c.ino, entry.Name)
		// So does another container's root, since that container may not answer.
		if err == nil && e.Ino != 0 && !c.leaves(e.Ino) {
			lookups = append(lookups, found{entryOut, e})
		}
		return err == nil, err
	})
	// Timeouts run from the reply, so they are worked out last.
	for i := range lookups {
		fillEntry(lookups[i].out, &lookups[i].entry)
		if err != nil {
			c.tree.Kernel().Forget(lookups[i].entry.Ino, 1)
		}
	}
	return c.status(err)
}

// FsyncDir is fsync of a directory.
func (h *handler) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	c := h.begin(interrupt, &in.InHeader)
	return c.status(h.dirs.get(in.Fh).Sync(c))
}

// ReleaseDir is closedir.
func (h *handler) ReleaseDir(in *fuse.ReleaseIn) { h.dirs.remove(in.Fh).Close() }
