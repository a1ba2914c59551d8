package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/store/base/span"
)

// directoryBytes is the size that every directory reports.
const directoryBytes = 4096

// Attr is an inode's attributes as stat shows them, and how long the kernel may cache them.
type Attr struct {
	schema.Prefix
	Ino       uint64
	AttrUntil kernelcache.Deadline

	changedElsewhere bool // it is a directory whose names another mount may have been the last to change
}

// NameEntry is what a name stands for, and how long the kernel may cache that. Ino is 0 if the name does not exist.
type NameEntry struct {
	Attr
	NameUntil kernelcache.Deadline
}

// show fills in out for a reply to the kernel. It must be the last step of a transaction that can fail.
func (tx Txn) show(n *Inode, reply kernelcache.Reply, out *Attr) error {
	*out = Attr{Prefix: n.Prefix, Ino: n.Ino}
	if n.IsDir() {
		if err := tx.describeDirectory(out); err != nil {
			return err
		}
	}
	tx.Then(func(lease time.Duration) {
		out.AttrUntil = tx.tree.kernel.Attrs(out.Ino, kernelcache.Attrs{
			Size: out.Size, Mtime: out.Mtime, DataVersion: out.DataVersion(tx.tree.id),
			Mode: out.Mode, Uid: out.Uid, Gid: out.Gid, ACLChanges: out.ACLChanges, ChangedElsewhere: out.changedElsewhere,
		}, reply, lease)
	})
	return nil
}

// showName is show for a reply that also says what the name at key stands for. n is nil if it does not exist.
func (tx Txn) showName(key string, n *Inode, reply kernelcache.Reply, out *NameEntry) error {
	*out = NameEntry{}
	if n != nil {
		if err := tx.show(n, reply, &out.Attr); err != nil {
			return err
		}
	}
	tx.Then(func(lease time.Duration) { out.NameUntil = tx.tree.kernel.Name(key, out.Ino, lease) })
	return nil
}

// Lookup finds a name in a directory. Of another container's root it gives only the number and type: see Enter.
func (t *Tree) Lookup(ctx context.Context, dir uint64, name string) (NameEntry, error) {
	return t.lookup(ctx, dir, name, false)
}

// LookupUnlessMoved is Lookup, but gives ESTALE for what another mount has just moved here from a name that the kernel
// knew. The kernel looks up the two names of a rename one after the other, and if it finds one inode under both it
// reports success by itself. ESTALE makes it start again, which it does only once.
func (t *Tree) LookupUnlessMoved(ctx context.Context, dir uint64, name string) (NameEntry, error) {
	return t.lookup(ctx, dir, name, true)
}

func (t *Tree) lookup(ctx context.Context, dir uint64, name string, refuseMoved bool) (e NameEntry, err error) {
	key, err := nameKey(dir, name)
	if err != nil {
		return e, err
	}
	err = t.run(ctx, func(tx Txn) error {
		if t.isChanging(dir) {
			tx.Expect(span.Key(key)) // the kernel looks a name up before it creates or removes it
		}
		child, err := tx.Child(key)
		if err != nil {
			return err
		}
		if child.Ino == 0 && dir == t.root && name == schema.SnapshotsName && !t.IsView() {
			return tx.lookUpSnapshotsDir(&e)
		}
		if child.Ino == 0 {
			return tx.showName(key, nil, kernelcache.Lookup, &e)
		}
		if t.IsForeign(child.Ino) {
			e = NameEntry{Attr: Attr{Ino: child.Ino, Prefix: schema.Prefix{Mode: child.Type}}}
			tx.Then(func(lease time.Duration) { e.NameUntil = t.kernel.Name(key, child.Ino, lease) })
			return nil
		}
		if old, recent := t.kernel.LastName(child.Ino); refuseMoved && recent && old != key {
			if was, err := tx.Child(old); err == nil && was != child {
				return syscall.ESTALE
			}
		}
		n, err := tx.Inode(child.Ino)
		if err != nil {
			return err
		}
		return tx.showName(key, &n, kernelcache.Lookup, &e)
	})
	return e, err
}

// Prefetch gets the locks and entries that a lookup needs of an inode, and shows nothing to the kernel.
func (t *Tree) Prefetch(ctx context.Context, ino uint64) error {
	return t.run(ctx, func(tx Txn) error {
		if n, _ := tx.Inode(ino); n.IsDir() { // the lookup reports what is wrong
			_ = tx.describeDirectory(&Attr{Ino: ino})
		}
		return nil
	})
}

// LookupInode finds an inode that has a name, by its number: for a file handle, or an NFS client.
func (t *Tree) LookupInode(ctx context.Context, ino uint64) (e NameEntry, err error) {
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.Inode(ino)
		if err == nil && n.Links == 0 {
			err = syscall.ESTALE
		}
		if err != nil {
			return err
		}
		return tx.show(&n, kernelcache.Lookup, &e.Attr)
	})
	return e, err
}

// Parent returns the directory above one, which may be in another container.
func (t *Tree) Parent(ctx context.Context, dir uint64) (parent uint64, err error) {
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.directory(dir)
		parent = n.Parent
		return err
	})
	return parent, err
}

// Stat returns an inode's attributes.
func (t *Tree) Stat(ctx context.Context, ino uint64) (a Attr, err error) {
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.Inode(ino)
		if err != nil {
			return err
		}
		return tx.show(&n, kernelcache.Getattr, &a)
	})
	// A directory is destroyed along with its name, though it may be open or be a working directory.
	if errors.Is(err, syscall.ESTALE) {
		if last, ok := t.kernel.Last(ino); ok {
			return remembered(ino, last), nil
		}
	}
	return a, err
}

func remembered(ino uint64, last kernelcache.Attrs) Attr {
	return Attr{Ino: ino, Prefix: schema.Prefix{
		Mode: last.Mode, Uid: last.Uid, Gid: last.Gid, Size: last.Size,
		Atime: last.Mtime, Mtime: last.Mtime, Ctime: last.Mtime,
	}}
}

// Readlink returns the target of a symbolic link.
func (t *Tree) Readlink(ctx context.Context, ino uint64) (target string, err error) {
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.Inode(ino)
		target = n.Target
		return err
	})
	return target, err
}

// Name is one name in a listing.
type Name struct {
	schema.Child
	Name string
}

// List returns up to limit names of a directory that sort after the given one, and the directory's parent.
func (t *Tree) List(ctx context.Context, dir uint64, after string, limit int) (names []Name, parent uint64, err error) {
	rest := span.Range{Lo: span.After(schema.NameKey(dir, after)), Hi: schema.Names(dir).Hi}
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.directory(dir)
		if err != nil {
			return err
		}
		if schema.IsSnapshotsDir(dir) {
			names, parent = tx.listSnapshots(after, limit), n.Parent
			return nil
		}
		entries := tx.Scan(rest, limit)
		names, parent = make([]Name, len(entries)), n.Parent
		for i, entry := range entries {
			child, err := schema.DecodeChild(entry.Value)
			if err != nil {
				return damaged(entry.Key, err)
			}
			names[i] = Name{child, schema.Name(entry.Key)}
		}
		return nil
	})
	return names, parent, err
}
