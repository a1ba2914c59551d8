package snapshot

import (
	"context"
	"errors"
	"syscall"

	"votefs/fs/posix"
	"votefs/fs/schema"
)

const listPage = 512

// A reader reads the live tree or a snapshot.
type reader struct{ *posix.Tree }

// child returns the zero Child if the name does not exist.
func (r reader) child(ctx context.Context, dir uint64, name string) (child schema.Child, err error) {
	err = r.Run(ctx, func(tx posix.Txn) (err error) {
		child, err = tx.Child(schema.NameKey(dir, name))
		return err
	})
	return child, err
}

// inode returns an Inode with no links if there is none.
func (r reader) inode(ctx context.Context, ino uint64) (n posix.Inode, err error) {
	err = r.Run(ctx, func(tx posix.Txn) (err error) {
		if n, err = tx.Inode(ino); errors.Is(err, syscall.ESTALE) {
			return nil
		}
		return err
	})
	return n, err
}

// resolve returns the zero Child if the path does not exist in this container.
func (r reader) resolve(ctx context.Context, names []string) (child schema.Child, err error) {
	err = r.Run(ctx, func(tx posix.Txn) error {
		child = schema.Child{}
		way, err := tx.Descend(names)
		if len(way) == len(names)+1 && !r.IsForeign(way[len(names)].Ino) {
			child = way[len(names)]
		}
		if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
			return nil
		}
		return err
	})
	return child, err
}

// each visits the names of a directory, until visit fails.
func (r reader) each(ctx context.Context, dir uint64, visit func(posix.Name) error) error {
	for after := ""; ; {
		names, _, err := r.List(ctx, dir, after, listPage)
		for _, name := range names {
			if err == nil {
				after, err = name.Name, visit(name)
			}
		}
		if err == nil {
			err = ctx.Err() // a walk that the cache can answer never waits
		}
		if err != nil || len(names) < listPage {
			return err
		}
	}
}
