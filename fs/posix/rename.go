package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"votefs/fs/schema"
	"votefs/store/base/span"
)

// Rename is renameat2. A whiteout belongs to the caller.
func (t *Tree) Rename(ctx context.Context, fromDir uint64, fromName string, toDir uint64, toName string, flags uint32) error {
	if flags&^(unix.RENAME_NOREPLACE|unix.RENAME_WHITEOUT) != 0 && flags != unix.RENAME_EXCHANGE {
		return syscall.EINVAL
	}
	if t.IsForeign(toDir) {
		return syscall.EXDEV
	}
	from, err := nameKey(fromDir, fromName)
	if err != nil {
		return err
	}
	to, err := nameKey(toDir, toName)
	if err != nil {
		return err
	}
	if flags&unix.RENAME_WHITEOUT == 0 {
		return t.run(ctx, func(tx Txn) error { return tx.rename(from, to, flags) })
	}
	spec := Spec{Owner: t.options.Owner, Mode: syscall.S_IFCHR}
	if caller, known := ctx.(interface{ Owner() Owner }); known {
		spec.Owner = caller.Owner()
	}
	_, err = t.runNew(ctx, func(tx Txn, ino uint64) error {
		dir, err := tx.directory(fromDir)
		if err != nil {
			return err
		}
		whiteout, err := tx.inherit(&dir, ino, spec)
		if err == nil {
			err = tx.rename(from, to, flags&^unix.RENAME_WHITEOUT)
		}
		if _, stays := tx.Get(from); err == nil && !stays {
			tx.Save(&whiteout)
			tx.SetChild(from, whiteout.AsChild())
		}
		return err
	})
	return err
}

func (tx Txn) rename(from, to string, flags uint32) error {
	fromDir, toDir := schema.Inode(from), schema.Inode(to)
	tx.Lock(span.Key(from))
	tx.Lock(span.Key(to))
	if _, err := tx.directory(toDir); err != nil {
		return err
	}
	moved, fromErr := tx.Child(from)
	target, toErr := tx.Child(to)
	err := errors.Join(fromErr, toErr)
	exchange := flags == unix.RENAME_EXCHANGE
	switch {
	case err != nil:
		return err
	case moved.Ino == 0, exchange && target.Ino == 0:
		return syscall.ENOENT
	case flags == unix.RENAME_NOREPLACE && target.Ino != 0:
		return syscall.EEXIST
	case moved.Ino == target.Ino:
		// The kernel sees to this case itself unless another mount has just changed a name. If told that the rename
		// worked it would forget the old name, which costs only a lookup.
		tx.renamed(from, to, moved, target, exchange)
		return nil
	}

	if err := tx.move(moved, fromDir, to); err != nil {
		return err
	}
	switch {
	case exchange:
		err = tx.move(target, toDir, from)
		tx.SetChild(from, target)
	case target.Ino != 0:
		err = tx.dropLink(toDir, target, moved.IsDir())
		fallthrough
	default:
		tx.Clear(span.Key(from))
	}
	tx.SetChild(to, moved)
	if err == nil {
		err = tx.Touch(toDir)
	}
	if err == nil && fromDir != toDir {
		err = tx.Touch(fromDir)
	}
	if err != nil {
		return err
	}
	tx.Note(change{op: "rename", ino: moved.Ino, from: from, to: to})
	tx.renamed(from, to, moved, target, exchange)
	return nil
}

func (tx Txn) renamed(from, to string, moved, target schema.Child, exchange bool) {
	tx.Then(func(time.Duration) {
		tx.tree.kernel.Renamed(from, to, moved.Ino)
		if exchange {
			tx.tree.kernel.Renamed(to, from, target.Ino)
		}
	})
}

// move updates child for its new name.
func (tx Txn) move(child schema.Child, fromDir uint64, to string) error {
	toDir := schema.Inode(to)
	if tx.tree.IsForeign(child.Ino) {
		return syscall.EBUSY
	}
	n, err := tx.Edit(child.Ino)
	if err != nil {
		return err
	}
	if n.Junctions > 0 {
		return syscall.EBUSY
	}
	n.Ctime = tx.now
	if child.IsDir() && fromDir != toDir {
		if err := tx.refuseLoop(child.Ino, toDir); err != nil {
			return err
		}
		if err := errors.Join(tx.AddSubdirs(fromDir, -1), tx.AddSubdirs(toDir, 1)); err != nil {
			return err
		}
		n.Parent = toDir
	}
	tx.setHome(&n, to)
	tx.Save(&n)
	return nil
}

// refuseLoop fails if below lies inside dir. The kernel checks that too, but sees only its own mount's renames.
// Here the ancestors stay locked, so two renames cannot each put one directory inside the other.
func (tx Txn) refuseLoop(dir, below uint64) error {
	for below != tx.tree.root {
		if below == dir {
			return syscall.EINVAL
		}
		n, err := tx.directory(below)
		if err != nil {
			return err
		}
		below = n.Parent
	}
	return nil
}
