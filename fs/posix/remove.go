package posix

import (
	"context"
	"syscall"

	"votefs/fs/schema"
	"votefs/store/base/span"
)

// Unlink removes a name that is not a directory's.
func (t *Tree) Unlink(ctx context.Context, dir uint64, name string) error {
	return t.remove(ctx, dir, name, false)
}

// Rmdir removes an empty directory.
func (t *Tree) Rmdir(ctx context.Context, dir uint64, name string) error {
	return t.remove(ctx, dir, name, true)
}

func (t *Tree) remove(ctx context.Context, dir uint64, name string, isDir bool) error {
	key, err := nameKey(dir, name)
	if err != nil {
		return err
	}
	return t.run(ctx, func(tx Txn) error {
		tx.Lock(span.Key(key))
		child, err := tx.Child(key)
		if err != nil {
			return err
		}
		if child.Ino == 0 {
			return syscall.ENOENT
		}
		if err := tx.dropLink(dir, child, isDir); err != nil {
			return err
		}
		tx.Clear(span.Key(key))
		tx.Note(change{op: "remove", ino: child.Ino, from: key})
		return tx.Touch(dir)
	})
}

// dropLink accounts for child losing its name in dir. isDir is what the caller takes it for.
func (tx Txn) dropLink(dir uint64, child schema.Child, isDir bool) error {
	switch {
	case child.IsDir() && !isDir:
		return syscall.EISDIR
	case !child.IsDir() && isDir:
		return syscall.ENOTDIR
	case isDir:
		return tx.destroyDirectory(dir, child.Ino)
	}
	n, err := tx.Edit(child.Ino)
	if err != nil {
		return err
	}
	n.Ctime = tx.now
	if n.Links > 1 {
		n.Links--
		tx.Save(&n)
	} else {
		tx.orphan(&n)
	}
	return nil
}

func (tx Txn) destroyDirectory(parent, dir uint64) error {
	if tx.tree.IsForeign(dir) {
		return syscall.EBUSY
	}
	// Looking first spares other mounts the loss of all their locks in a directory that stays.
	if len(tx.Scan(schema.Names(dir), 1)) > 0 {
		if n, err := tx.Inode(dir); err == nil && n.Junctions > 0 {
			return syscall.EBUSY
		}
		return syscall.ENOTEMPTY
	}
	tx.Lock(schema.Suite(dir))
	if entry, ok := tx.Peek(schema.PrefixKey(dir)); ok {
		p, _ := schema.DecodePrefix(entry.Value) // one that is damaged can still be removed
		tx.droppingXattrs(p.XattrsBytes)
	}
	tx.Clear(schema.Suite(dir))
	tx.Grow(0, -1)
	return tx.AddSubdirs(parent, -1)
}
