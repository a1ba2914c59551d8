package fusefs

import (
	"context"
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/fs/posix"
)

const (
	// dots is how many offsets "." and ".." take.
	dots = 2
	// maxRemembered is how many of a directory's latest offsets, at least, lead back exactly.
	maxRemembered = 1 << 15
	skipBatch     = 1024
	// A listing of more than one reply outlasts its handles, since the NFS server opens a directory anew for each.
	// Those that are kept have at most maxKeptNames between them.
	minKeptNames = 16
	maxKeptNames = 1 << 17
)

// A listing gives each name of a directory an offset, for all the handles of one mount. To go on from an offset is to
// go on after its name, so a name that stays is neither skipped nor repeated, whatever happens to the others.
// Offsets are small, for 32-bit programs, and need not rise.
type listing struct {
	ino   uint64
	users int // listings.mu guards it
	size  int // likewise: how many names it had when it was last closed

	// mu guards the rest. It is held while resume lists the directory, so no transaction or recall may take it.
	mu      sync.Mutex
	first   uint64   // how many names had an offset before names[0]
	names   []string // in the order of their offsets
	offsets map[string]uint64
}

// offsetOf returns the offset from which the listing goes on after a name.
func (l *listing) offsetOf(name string) uint64 {
	if offset, ok := l.offsets[name]; ok {
		return offset
	}
	if len(l.names) == 2*maxRemembered {
		for _, old := range l.names[:maxRemembered] {
			delete(l.offsets, old)
		}
		l.first, l.names = l.first+maxRemembered, slices.Delete(l.names, 0, maxRemembered)
	}
	l.names = append(l.names, name)
	l.offsets[name] = dots + l.first + uint64(len(l.names))
	return l.offsets[name]
}

// resume returns the name that an offset stands for. One that it does not remember is taken for a count of names, as
// it is in a directory that has not changed. It reports false if there are not that many.
func (l *listing) resume(ctx context.Context, t *posix.Tree, offset uint64) (after string, ok bool, err error) {
	count := max(offset, dots) - dots
	if count > l.first && count <= l.first+uint64(len(l.names)) {
		return l.names[count-l.first-1], true, nil
	}
	for count > 0 {
		names, _, err := t.List(ctx, l.ino, after, int(min(count, skipBatch)))
		if err != nil || len(names) == 0 {
			return "", false, err
		}
		for _, n := range names {
			l.offsetOf(n.Name)
		}
		after, count = names[len(names)-1].Name, count-uint64(len(names))
	}
	return after, true, nil
}

// list calls add with up to limit entries from offset on, until it reports that the reply is full.
func (l *listing) list(ctx context.Context, t *posix.Tree, offset uint64, limit int, add func(fuse.DirEntry) (bool, error)) error {
	l.mu.Lock()
	after, ok, err := l.resume(ctx, t, offset)
	l.mu.Unlock()
	if !ok {
		return err
	}
	names, parent, err := t.List(ctx, l.ino, after, limit)
	if err != nil {
		return err
	}
	specials := [dots]fuse.DirEntry{{Name: ".", Ino: l.ino, Mode: syscall.S_IFDIR, Off: 1}, {Name: "..", Ino: parent, Mode: syscall.S_IFDIR, Off: 2}}
	entries := specials[min(offset, dots):]
	l.mu.Lock()
	for _, n := range names {
		entries = append(entries, fuse.DirEntry{Name: n.Name, Ino: n.Ino, Mode: n.Type, Off: l.offsetOf(n.Name)})
	}
	l.mu.Unlock()
	for _, entry := range entries {
		if ok, err := add(entry); !ok {
			return err
		}
	}
	return nil
}

// listings are a mount's listings, by directory. mu guards it all, and nothing is called under it.
type listings struct {
	mu        sync.Mutex
	byInode   map[uint64]*listing
	kept      []*listing // those that no handle uses, the oldest first
	keptNames int
}

func (ls *listings) open(ino uint64) *listing {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.byInode == nil {
		ls.byInode = map[uint64]*listing{}
	}
	l := ls.byInode[ino]
	if l == nil {
		l = &listing{ino: ino, offsets: map[string]uint64{}}
		ls.byInode[ino] = l
	} else if l.users == 0 {
		ls.kept, ls.keptNames = slices.DeleteFunc(ls.kept, func(o *listing) bool { return o == l }), ls.keptNames-l.size
	}
	l.users++
	return l
}

func (ls *listings) close(l *listing) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.users--
	if l.users > 0 {
		return
	}
	// With no users, nothing else looks at its names.
	l.size = len(l.names)
	if l.size < minKeptNames {
		delete(ls.byInode, l.ino)
		return
	}
	ls.kept, ls.keptNames = append(ls.kept, l), ls.keptNames+l.size
	for ls.keptNames > maxKeptNames {
		delete(ls.byInode, ls.kept[0].ino)
		ls.keptNames -= ls.kept[0].size
		ls.kept = slices.Delete(ls.kept, 0, 1)
	}
}
