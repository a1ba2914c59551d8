package snapshot

import (
	"context"
	"errors"
	"fmt"
	"path"
	"syscall"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
)

var (
	// ErrNotThere says that a snapshot has nothing at a path.
	ErrNotThere = errors.New("it does not exist")
	// ErrCutShort says that only a part may have been done.
	ErrCutShort = errors.New("this node was cut off meanwhile")
)

// Restored is what Restore or Clone has done.
type Restored struct {
	Copied, Removed int
	// Containers are the paths that were left alone, since they are or were other containers.
	Containers []string
}

// Restore makes what is at a path, from the container's root, as a snapshot has it. Directories and files that have not changed
// stay, and any other file is replaced in one step.
func (c *Container) Restore(ctx context.Context, name, at string) (Restored, error) {
	return c.copyTree(ctx, name, at, at, true)
}

// Clone makes dest, which must be missing from a directory that exists, from what a snapshot has at source. Without a name it
// takes source as it is at one instant.
func (c *Container) Clone(ctx context.Context, name, source, dest string) (Restored, error) {
	return c.copyTree(ctx, name, source, dest, false)
}

// A restorer copies from one snapshot to the live tree.
type restorer struct {
	live, view reader
	linked     map[uint64]uint64 // what each of the snapshot's files that has several names has become
	Restored
}

func (c *Container) copyTree(ctx context.Context, name, source, dest string, inPlace bool) (Restored, error) {
	r := &restorer{live: reader{c.tree}, linked: map[uint64]uint64{}}
	if !c.creating {
		c.creating = true
		c.tree.BeginCopying()
	}
	err := c.at(ctx, name, func(s session.Snapshot) error {
		r.view = reader{c.tree.Reading(s)}
		var before, after uint64
		outages := func(count *uint64) func(posix.Txn) error {
			return func(tx posix.Txn) error {
				*count = tx.Outages()
				return tx.Use(s)
			}
		}
		if err := c.tree.Run(ctx, outages(&before)); err != nil {
			return err
		}
		err := r.copy(ctx, posix.Split(source), posix.Split(dest), inPlace)
		if ending := c.tree.Commit(ctx, outages(&after)); err == nil || errors.Is(ending, session.ErrNoSnapshot) {
			err = ending
		}
		if errors.Is(err, session.ErrDiverted) || err == nil && after != before {
			return ErrCutShort
		}
		return err
	})
	return r.Restored, err
}

func (r *restorer) copy(ctx context.Context, source, dest []string, inPlace bool) error {
	original, err := r.view.resolve(ctx, source)
	if err != nil {
		return err
	} else if original.Ino == 0 {
		return ErrNotThere
	}
	if existing, err := r.live.resolve(ctx, dest); err != nil {
		return err
	} else if existing.Ino != 0 && !inPlace {
		return syscall.EEXIST
	}
	if len(dest) == 0 {
		return r.fill(ctx, original.Ino, r.live.Root(), "")
	}
	dir, err := r.parent(ctx, dest[:len(dest)-1], inPlace)
	if err != nil {
		return err
	}
	return r.place(ctx, original, dir, path.Join(dest...))
}

// parent returns a live directory. With bringBack, one that is missing is made as the snapshot has it, but empty.
func (r *restorer) parent(ctx context.Context, names []string, bringBack bool) (uint64, error) {
	switch dir, err := r.live.resolve(ctx, names); {
	case err != nil || dir.IsDir():
		return dir.Ino, err
	case dir.Ino != 0:
		return 0, fmt.Errorf("%s: %w", path.Join(names...), syscall.ENOTDIR)
	case !bringBack:
		return 0, fmt.Errorf("%s: %w", path.Join(names...), syscall.ENOENT)
	}
	above, err := r.parent(ctx, names[:len(names)-1], true)
	if err != nil {
		return 0, err
	}
	original, err := r.view.resolve(ctx, names)
	if err != nil {
		return 0, err
	}
	return r.copyInode(ctx, original.Ino, above, path.Join(names...))
}

func (r *restorer) copyInode(ctx context.Context, ino, dir uint64, at string) (uint64, error) {
	made, err := r.live.CopyFrom(ctx, r.view.Tree, ino, dir, path.Base(at))
	if err != nil {
		return 0, fmt.Errorf("%s: %w", at, err)
	}
	r.Copied++
	return made, nil
}

// place makes the path at, whose last name lies in dir, like an inode of the snapshot.
func (r *restorer) place(ctx context.Context, original schema.Child, dir uint64, at string) error {
	live, err := r.live.child(ctx, dir, path.Base(at))
	switch {
	case err != nil:
		return err
	case r.live.IsForeign(original.Ino), live.Ino != 0 && r.live.IsForeign(live.Ino):
		r.Containers = append(r.Containers, at)
		return nil
	case !original.IsDir():
		return r.placeFile(ctx, original.Ino, live, dir, at)
	case !live.IsDir():
		if live.Ino, err = r.copyInode(ctx, original.Ino, dir, at); err != nil {
			return err
		}
	}
	return r.fill(ctx, original.Ino, live.Ino, at)
}

func (r *restorer) placeFile(ctx context.Context, ino uint64, live schema.Child, dir uint64, at string) error {
	if live.IsDir() {
		spared := len(r.Containers)
		if err := r.remove(ctx, live, dir, at); err != nil || len(r.Containers) > spared {
			return err
		}
	}
	if made, ok := r.linked[ino]; ok {
		return r.live.Relink(ctx, made, dir, path.Base(at))
	}
	original, err := r.view.inode(ctx, ino)
	var now posix.Inode
	if err == nil && live.Ino == ino {
		now, err = r.live.inode(ctx, ino)
	}
	made := ino
	if err == nil && now != original {
		made, err = r.copyInode(ctx, ino, dir, at)
	}
	if original.Links > 1 {
		r.linked[ino] = made
	}
	return err
}

// fill makes a live directory like one of the snapshot's.
func (r *restorer) fill(ctx context.Context, original, dir uint64, at string) error {
	err := r.live.each(ctx, dir, func(name posix.Name) error {
		if wanted, err := r.view.child(ctx, original, name.Name); err != nil || wanted.Ino != 0 {
			return err
		}
		return r.remove(ctx, name.Child, dir, path.Join(at, name.Name))
	})
	if err == nil {
		err = r.view.each(ctx, original, func(name posix.Name) error { return r.place(ctx, name.Child, dir, path.Join(at, name.Name)) })
	}
	if err != nil {
		return err
	}
	return r.live.Resemble(ctx, r.view.Tree, original, dir)
}

// remove leaves other containers, and the directories on the way to them.
func (r *restorer) remove(ctx context.Context, live schema.Child, dir uint64, at string) (err error) {
	unlink, spared := r.live.Unlink, len(r.Containers)
	if r.live.IsForeign(live.Ino) {
		r.Containers = append(r.Containers, at)
	} else if live.IsDir() {
		unlink = r.live.Rmdir
		err = r.live.each(ctx, live.Ino, func(name posix.Name) error { return r.remove(ctx, name.Child, live.Ino, path.Join(at, name.Name)) })
	}
	if err != nil || len(r.Containers) > spared {
		return err
	}
	if err := unlink(ctx, dir, path.Base(at)); err != nil && !errors.Is(err, syscall.ENOENT) {
		return fmt.Errorf("%s: %w", at, err)
	}
	r.Removed++
	return nil
}
