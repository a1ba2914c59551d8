package posix

import (
	"context"
	"errors"
	"syscall"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// View returns a tree that shows one of t's snapshots to a kernel, as the container that o names. saved is as for Restore.
func (t *Tree) View(s session.Snapshot, o Options, saved *Saved) *Tree {
	var translation session.Translation
	if o.Container != t.Container() {
		translation = schema.Renumbering{Container: t.Container(), As: o.Container}
	}
	o.Stale = true
	view, _ := Restore(func(_ uint16, options session.Options) (*session.Session, error) { // which never fails
		return t.session.View(s, translation, options), nil
	}, o, saved)
	view.isRooted.Store(true)
	return view
}

// Reading returns a tree of NewUnmounted as one of its snapshots has it.
func (t *Tree) Reading(s session.Snapshot) *Tree {
	o := t.options
	o.Kernel = kernelcache.NewTracker(nil)
	return t.View(s, o, nil)
}

// IsView reports whether the tree shows a snapshot.
func (t *Tree) IsView() bool {
	_, parent := t.session.Shows()
	return parent != nil
}

// Snapshot returns a named snapshot, or ENOENT.
func (t *Tree) Snapshot(ctx context.Context, name string) (s session.Snapshot, err error) {
	err = t.run(ctx, func(tx Txn) (err error) {
		s, err = tx.Snapshot(name)
		return err
	})
	if errors.Is(err, session.ErrNoSnapshot) || !schema.NamedSnapshots.Has(name) {
		err = syscall.ENOENT
	}
	return s, err
}

// lookUpSnapshotsDir is for a root that has no real entry of that name. The kernel is not to cache the answer, which depends on
// a key that no recall would lead it from.
func (tx Txn) lookUpSnapshotsDir(out *NameEntry) error {
	*out = NameEntry{}
	if _, exists := tx.Get(schema.SnapshottedKey); !exists {
		return nil
	}
	n := tx.snapshotsDir()
	return tx.show(&n, kernelcache.Lookup, &out.Attr)
}

func (tx Txn) snapshotsDir() Inode {
	t := tx.tree
	n := Inode{Ino: schema.SnapshotsDir(t.Container()), Prefix: schema.Prefix{Mode: syscall.S_IFDIR | 0o555, Links: 1, Parent: t.root}}
	if entry, ok := tx.Get(schema.SnapshottedKey); ok {
		changed, _ := schema.DecodeSnapshotNote(entry.Value) // it is only for show
		n.Atime, n.Mtime, n.Ctime = changed.Created, changed.Created, changed.Created
	}
	return n
}

// listSnapshots gives each the inode that a lookup will most likely show.
func (tx Txn) listSnapshots(after string, limit int) (names []Name) {
	for _, s := range tx.Snapshots(span.Range{Lo: max(span.After(after), schema.NamedSnapshots.Lo), Hi: schema.NamedSnapshots.Hi}, limit) {
		root := schema.Root(schema.ViewNumber(tx.tree.Container(), s.Version, 0))
		names = append(names, Name{schema.Child{Ino: root, Type: syscall.S_IFDIR}, s.Name})
	}
	return names
}
