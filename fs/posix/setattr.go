package posix

import (
	"context"
	"errors"
	"syscall"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
)

// Now stands for the time of the call in Settings.
var Now = schema.Time{Nsec: 1 << 31}

// AttrChanges says which attributes to change. Nil leaves one alone.
type AttrChanges struct {
	Mode, Uid, Gid *uint32
	Size           *uint64
	Atime, Mtime   *schema.Time
	DropSetID      bool
	Through        *File // the handle that the call was made on, if known
}

// SetAttr is chmod, chown, truncate and utimens.
func (t *Tree) SetAttr(ctx context.Context, ino uint64, s AttrChanges) (a Attr, err error) {
	err = t.runResizing(ctx, ino, func(tx Txn) error {
		if s.Through != nil {
			if err := s.Through.check(); err != nil {
				return err
			}
		}
		n, err := tx.Edit(ino)
		if err == nil {
			err = tx.apply(&n, s)
		}
		if err != nil {
			return err
		}
		tx.Save(&n)
		tx.Note(change{op: "set attributes", ino: ino})
		return tx.show(&n, kernelcache.Setattr, &a)
	})
	if last, ok := t.kernel.Last(ino); errors.Is(err, syscall.ESTALE) && ok && last.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		return t.setRemembered(ino, last, s), nil
	}
	if err == nil && a.Flags&schema.Trimming != 0 {
		t.trimSoon(ino)
	}
	return a, err
}

// setRemembered changes a removed directory, which only this kernel still knows of.
func (t *Tree) setRemembered(ino uint64, last kernelcache.Attrs, s AttrChanges) Attr {
	if s.Mode != nil {
		last.Mode = syscall.S_IFDIR | *s.Mode&0o7777
	}
	if s.Uid != nil {
		last.Uid = *s.Uid
	}
	if s.Gid != nil {
		last.Gid = *s.Gid
	}
	if s.Mtime != nil && *s.Mtime != Now {
		last.Mtime = *s.Mtime
	}
	t.kernel.Attrs(ino, last, kernelcache.Setattr, 0)
	return remembered(ino, last)
}

func (tx Txn) apply(n *Inode, s AttrChanges) error {
	n.Ctime = tx.now
	if s.Size != nil {
		if err := tx.resize(n, *s.Size); err != nil {
			return err
		}
	}
	if s.Size != nil || s.Uid != nil || s.Gid != nil {
		if err := tx.dropPrivileges(n, s.DropSetID); err != nil {
			return err
		}
	} else if s.DropSetID {
		tx.dropSetID(n)
	}
	if s.Uid != nil {
		n.Uid = *s.Uid
	}
	if s.Gid != nil {
		n.Gid = *s.Gid
	}
	if s.Mode != nil {
		if err := tx.chmod(n, *s.Mode); err != nil {
			return err
		}
	}
	if s.Atime != nil {
		n.Atime = tx.resolve(*s.Atime)
	}
	if s.Mtime == nil {
		return nil
	}
	n.Mtime = tx.resolve(*s.Mtime)
	if n.IsDir() {
		tx.setTimes(n.Ino, schema.Times{Mtime: n.Mtime, Ctime: tx.now})
	}
	return nil
}

func (tx Txn) resolve(t schema.Time) schema.Time {
	if t == Now {
		return tx.now
	}
	return t
}

func (tx Txn) chmod(n *Inode, mode uint32) error {
	n.Mode = n.Mode&syscall.S_IFMT | mode&0o7777
	if n.Flags&schema.HasAccessACL == 0 {
		return nil
	}
	acl, err := tx.acl(n.Ino, schema.AccessACL)
	if err != nil {
		return err
	}
	return tx.setXattr(n, schema.AccessACL, acl.WithMode(mode))
}

// dropPrivileges does what a change of content or owner demands. Capabilities always go; the kernel says when the
// set-ID bits must.
func (tx Txn) dropPrivileges(n *Inode, setID bool) error {
	if setID {
		tx.dropSetID(n)
	}
	if n.Flags&schema.HasCapability == 0 || n.IsDir() {
		return nil
	}
	return tx.removeXattr(n, schema.Capability)
}

func (tx Txn) dropSetID(n *Inode) {
	if n.IsDir() {
		return
	}
	n.Mode &^= syscall.S_ISUID
	if n.Mode&syscall.S_ISGID == 0 {
		return
	}
	// Without group execution the setgid bit grants nothing, so it stays if the caller could have set it.
	caller, known := tx.ctx.(interface{ MaySetGID(gid uint32) bool })
	if n.Mode&syscall.S_IXGRP != 0 || known && !caller.MaySetGID(n.Gid) {
		n.Mode &^= syscall.S_ISGID
	}
}
