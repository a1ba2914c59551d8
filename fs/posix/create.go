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

// Spec describes a new inode.
type Spec struct {
	Owner       Owner
	Mode, Umask uint32 // Mode includes the type
	Rdev        uint32
	Target      string
}

// NewInode returns an inode with one link, not saved yet.
func (tx Txn) NewInode(ino uint64, mode uint32, owner Owner) Inode {
	n := Inode{Ino: ino, Prefix: schema.Prefix{Mode: mode, Uid: owner.Uid, Gid: owner.Gid, Links: 1, Atime: tx.now}}
	n.Born = time.Unix(tx.now.Sec, int64(tx.now.Nsec)).UnixNano()
	n.Wrote(tx.tree.id, tx.now)
	return n
}

// inherit returns a new inode, not saved yet, with the group and ACLs that it gets from dir.
func (tx Txn) inherit(dir *Inode, ino uint64, spec Spec) (Inode, error) {
	n := tx.NewInode(ino, spec.Mode, spec.Owner)
	n.Rdev, n.Target, n.Size = spec.Rdev, spec.Target, uint64(len(spec.Target))
	if n.IsDir() {
		n.Parent = dir.Ino
	}
	if dir.Mode&syscall.S_ISGID != 0 {
		n.Gid = dir.Gid
		if n.IsDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	if dir.Flags&schema.HasDefaultACL == 0 || n.Mode&syscall.S_IFMT == syscall.S_IFLNK {
		n.Mode &^= spec.Umask & 0o777
		return n, nil
	}
	acl, err := tx.acl(dir.Ino, schema.DefaultACL)
	if err != nil {
		return n, err
	}
	n.Mode &= ^uint32(0o777) | acl.Mode()
	if !acl.Minimal() {
		tx.addXattr(&n, schema.AccessACL, acl.WithMode(n.Mode))
	}
	if n.IsDir() {
		tx.addXattr(&n, schema.DefaultACL, acl)
	}
	return n, nil
}

// make creates inode ino under the name at key.
func (tx Txn) make(key string, ino uint64, spec Spec, by creator) (Inode, error) {
	dir, err := tx.ReserveName(key)
	if err != nil {
		return Inode{}, err
	}
	n, err := tx.inherit(&dir, ino, spec)
	if err == nil && n.IsDir() {
		err = tx.AddSubdirs(dir.Ino, 1)
	}
	if err != nil {
		return n, err
	}
	tx.setHome(&n, key)
	tx.Save(&n)
	tx.SetChild(key, n.AsChild())
	tx.Note(change{op: "create", ino: ino, from: key, creator: by})
	return n, tx.Touch(dir.Ino)
}

// Make creates a directory, a symbolic link, a special file, or a regular file that it does not open.
func (t *Tree) Make(ctx context.Context, dir uint64, name string, spec Spec) (e NameEntry, err error) {
	key, err := nameKey(dir, name)
	if err != nil {
		return e, err
	}
	by := t.creatorOf(ctx)
	_, err = t.runNew(ctx, func(tx Txn, ino uint64) error {
		n, err := tx.make(key, ino, spec, by)
		if err != nil {
			return err
		}
		return tx.showName(key, &n, kernelcache.Link, &e)
	})
	return e, err
}

// Create creates and opens a regular file. Unless how.Exclusive is set, it opens one that another mount has created
// since the kernel looked.
func (t *Tree) Create(ctx context.Context, dir uint64, name string, spec Spec, how OpenFlags) (e NameEntry, f *File, err error) {
	key, err := nameKey(dir, name)
	if err != nil {
		return e, nil, err
	}
	f = &File{tree: t}
	var by creator
	if how.Exclusive {
		by = t.creatorOf(ctx)
	}
	_, err = t.runNew(ctx, func(tx Txn, ino uint64) error {
		n, err := tx.make(key, ino, spec, by)
		reply := kernelcache.Create
		if errors.Is(err, syscall.EEXIST) && !how.Exclusive {
			n, err = tx.existing(key, spec.Owner, how)
			reply = kernelcache.Link
		}
		if err == nil {
			err = tx.showName(key, &n, reply, &e)
		}
		if err != nil {
			return err
		}
		if reply == kernelcache.Create {
			tx.Then(func(time.Duration) {
				t.kernel.Creating(ino, dir)
				f.unused.Store(true)
			})
		}
		tx.open(&n, f)
		return nil
	})
	return e, f, err
}

// existing returns the file at key for a Create that came second. The kernel checks no permissions on a file that
// it believes new, so anything but the plainest case gets ESTALE, which makes it start again with a lookup.
func (tx Txn) existing(key string, caller Owner, how OpenFlags) (Inode, error) {
	child, err := tx.Child(key)
	if err != nil {
		return Inode{}, err
	}
	n, err := tx.Inode(child.Ino)
	if err != nil {
		return n, err
	}
	if !n.IsRegular() || n.Uid != caller.Uid || n.Mode&0o600 != 0o600 {
		return n, syscall.ESTALE
	}
	if how.Truncate {
		return tx.truncateOnOpen(n.Ino, how)
	}
	return n, nil
}

// Tmpfile creates and opens a regular file that has no name.
func (t *Tree) Tmpfile(ctx context.Context, dir uint64, spec Spec) (a Attr, f *File, err error) {
	f = &File{tree: t}
	_, err = t.runNew(ctx, func(tx Txn, ino uint64) error {
		parent, err := tx.directory(dir)
		if err != nil {
			return err
		}
		n, err := tx.inherit(&parent, ino, spec)
		if err != nil {
			return err
		}
		n.Flags |= schema.Linkable
		if err := tx.show(&n, kernelcache.Link, &a); err != nil {
			return err
		}
		tx.open(&n, f)
		tx.orphan(&n)
		tx.Note(change{op: "create", ino: ino})
		return nil
	})
	return a, f, err
}

// Link gives an inode one more name.
func (t *Tree) Link(ctx context.Context, ino, dir uint64, name string) (e NameEntry, err error) {
	if t.IsForeign(ino) {
		return e, syscall.EXDEV
	}
	if err := t.checkRoom(0); err != nil {
		return e, err
	}
	key, err := nameKey(dir, name)
	if err != nil {
		return e, err
	}
	by := t.creatorOf(ctx)
	err = t.run(ctx, func(tx Txn) error {
		tx.Lock(schema.Body(ino))
		if _, err := tx.ReserveName(key); err != nil {
			return err
		}
		n, err := tx.Edit(ino)
		switch {
		case err != nil:
			return err
		case n.Links >= schema.MaxLinks:
			return syscall.EMLINK
		case n.Flags&schema.Linkable != 0:
			n.Flags &^= schema.Linkable
			tx.Clear(span.Key(schema.OrphanKey(n.OrphanSlot, ino)))
		case n.Links == 0:
			return syscall.ENOENT
		}
		n.Links++
		n.Ctime = tx.now
		tx.setHome(&n, key)
		tx.Save(&n)
		tx.SetChild(key, n.AsChild())
		tx.Note(change{op: "link", ino: ino, from: key, creator: by})
		if err := tx.Touch(dir); err != nil {
			return err
		}
		return tx.showName(key, &n, kernelcache.Link, &e)
	})
	return e, err
}
