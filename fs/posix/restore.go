package posix

// The steps by which a tree of NewUnmounted takes inodes from one of its snapshots. Each leaves the tree whole.

import (
	"context"
	"syscall"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// BeginCopying readies the tree for CopyFrom, and is to be called once. The files that copies replace count against the quota
// until they are destroyed, and no mount does that while this session lives.
func (t *Tree) BeginCopying() {
	t.background.Go(t.reserveNumbers)
	t.background.Go(t.reapOrphans)
}

// An original is an inode as a snapshot has it.
type original struct {
	Inode
	snapshot session.Snapshot
	xattrs   []session.Entry
	data     stretch // the first
}

func (t *Tree) original(ctx context.Context, ino uint64) (o original, err error) {
	o.snapshot, _ = t.session.Shows()
	err = t.run(ctx, func(tx Txn) (err error) {
		if o.Inode, err = tx.Inode(ino); err != nil {
			return err
		}
		if o.XattrsBytes > 0 {
			o.xattrs = tx.Scan(schema.Xattrs(ino), schema.MaxXattrsBytes)
		}
		switch {
		case o.IsDir():
			a := Attr{Prefix: o.Prefix, Ino: ino}
			err = tx.describeDirectory(&a)
			o.Mtime = a.Mtime
		case o.IsRegular():
			o.data, err = tx.stretch(&o.Inode, 0, o.Size)
		}
		return err
	})
	return o, err
}

// resemble gives n the owner, mode, times and extended attributes of o.
func (tx Txn) resemble(n *Inode, o *original) {
	const xattrFlags = schema.HasAccessACL | schema.HasDefaultACL | schema.HasCapability
	if n.XattrsBytes > 0 {
		tx.Clear(schema.Xattrs(n.Ino))
	}
	for _, entry := range o.xattrs {
		tx.Put(schema.XattrKey(n.Ino, schema.Name(entry.Key)), session.Entry{Value: entry.Value})
	}
	n.Mode, n.Uid, n.Gid, n.Atime, n.Mtime, n.Ctime = o.Mode, o.Uid, o.Gid, o.Atime, o.Mtime, tx.now
	n.Flags, n.XattrsBytes = n.Flags&^xattrFlags|o.Flags&xattrFlags, o.XattrsBytes
	n.ACLChanges++
	if n.IsDir() {
		tx.setTimes(n.Ino, schema.Times{Mtime: o.Mtime, Ctime: tx.now})
	}
}

// replaceName gives n a name, in place of whatever other than a directory has it, and saves n.
func (tx Txn) replaceName(key string, n *Inode) error {
	dir := schema.Inode(key)
	tx.Lock(span.Key(key))
	if _, err := tx.directory(dir); err != nil {
		return err
	}
	old, err := tx.Child(key)
	if err != nil || old.Ino == n.Ino {
		return err
	}
	if old.Ino != 0 {
		err = tx.dropLink(dir, old, false)
	}
	if err == nil && n.IsDir() {
		n.Parent, err = dir, tx.AddSubdirs(dir, 1)
	}
	if err != nil {
		return err
	}
	if n.Flags&schema.Linkable != 0 {
		n.Flags &^= schema.Linkable
		tx.Clear(span.Key(schema.OrphanKey(n.OrphanSlot, n.Ino)))
	}
	n.Links++
	tx.setHome(n, key)
	tx.Save(n)
	tx.SetChild(key, n.AsChild())
	return tx.Touch(dir)
}

// CopyFrom makes a copy of an inode of a view, which is empty if that is a directory, and returns it. The copy gets its name,
// in place of whatever other than a directory has that, only once it is whole.
func (t *Tree) CopyFrom(ctx context.Context, view *Tree, ino, dir uint64, name string) (made uint64, err error) {
	key, err := nameKey(dir, name)
	if err != nil {
		return 0, err
	}
	o, err := view.original(ctx, ino)
	if err != nil {
		return 0, err
	}
	var size uint64
	fill := func(tx Txn, n *Inode) (err error) {
		if err := tx.Use(o.snapshot); err != nil {
			return err
		}
		if o.IsRegular() {
			_, _, err = tx.borrow(n, o.data, o.data.from)
		}
		if size = n.Size; err != nil || size < o.Size {
			n.Flags |= schema.Linkable
			tx.orphan(n)
			return err
		}
		tx.resemble(n, &o)
		return tx.replaceName(key, n)
	}
	made, err = t.runNew(ctx, func(tx Txn, made uint64) error {
		n := tx.NewInode(made, o.Mode, Owner{o.Uid, o.Gid})
		n.Links, n.Rdev, n.Target = 0, o.Rdev, o.Target
		if !o.IsRegular() {
			n.Size = o.Size
		}
		err := fill(tx, &n)
		if size < o.Size {
			tx.Hold(schema.OpenKey(made)) // it is an orphan until it is whole
		}
		return err
	})
	if err == nil && size < o.Size {
		defer t.session.Unhold(schema.OpenKey(made))
	}
	for err == nil && size < o.Size {
		err = view.run(ctx, func(tx Txn) (err error) {
			o.data, err = tx.stretch(&o.Inode, size, o.Size)
			return err
		})
		if err == nil {
			err = t.editing(ctx, made, fill)
		}
	}
	return made, err
}

func (t *Tree) editing(ctx context.Context, ino uint64, edit func(Txn, *Inode) error) error {
	return t.run(ctx, func(tx Txn) error {
		n, err := tx.Edit(ino)
		if err != nil {
			return err
		}
		return edit(tx, &n)
	})
}

// Relink gives a file one more name, in place of whatever other than a directory has that.
func (t *Tree) Relink(ctx context.Context, ino, dir uint64, name string) error {
	return t.editing(ctx, ino, func(tx Txn, n *Inode) error {
		if n.Links == 0 {
			return syscall.ENOENT
		}
		return tx.replaceName(schema.NameKey(dir, name), n)
	})
}

// Resemble gives the directory onto the owner, mode, times and extended attributes of one in a view.
func (t *Tree) Resemble(ctx context.Context, view *Tree, ino, onto uint64) error {
	o, err := view.original(ctx, ino)
	if err != nil {
		return err
	}
	return t.editing(ctx, onto, func(tx Txn, n *Inode) error {
		tx.resemble(n, &o)
		tx.Save(n)
		return nil
	})
}
