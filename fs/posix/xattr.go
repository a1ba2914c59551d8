package posix

import (
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

func isACL(name string) bool { return name == schema.AccessACL || name == schema.DefaultACL }

func checkXattrName(name string) error {
	space, rest, _ := strings.Cut(name, ".")
	switch {
	case isACL(name):
		return nil
	case name == "security.selinux": // as on any FUSE mount under SELinux; ls then stops asking for each file's label
		return syscall.EOPNOTSUPP
	case !strings.Contains(name, ".") || !slices.Contains([]string{"user", "trusted", "security"}, space):
		return syscall.EOPNOTSUPP
	case rest == "":
		return syscall.EINVAL
	}
	return nil
}

func (tx Txn) xattr(ino uint64, name string) ([]byte, error) {
	key := schema.XattrKey(ino, name)
	entry, ok := tx.Get(key)
	if !ok {
		return nil, syscall.ENODATA
	}
	value, err := schema.DecodeBytes(entry.Value)
	return value, damaged(key, err)
}

func (tx Txn) acl(ino uint64, name string) (schema.ACL, error) {
	value, err := tx.xattr(ino, name)
	if err != nil {
		return nil, err
	}
	return schema.ParseACL(value)
}

// addXattr stores an attribute that n does not count yet.
func (tx Txn) addXattr(n *Inode, name string, value []byte) {
	tx.Put(schema.XattrKey(n.Ino, name), session.Entry{Value: schema.EncodeBytes(value)})
	n.XattrsBytes += schema.XattrBytes(name, value)
	n.Flags |= schema.XattrFlags[name]
	if isACL(name) {
		n.ACLChanges++
	}
}

func (tx Txn) setXattr(n *Inode, name string, value []byte) error {
	old, err := tx.xattr(n.Ino, name)
	if err == nil {
		n.XattrsBytes -= schema.XattrBytes(name, old)
	} else if !errors.Is(err, syscall.ENODATA) {
		return err
	}
	if n.XattrsBytes+schema.XattrBytes(name, value) > schema.MaxXattrsBytes {
		return syscall.ENOSPC
	}
	tx.addXattr(n, name, value)
	return nil
}

func (tx Txn) removeXattr(n *Inode, name string) error {
	old, err := tx.xattr(n.Ino, name)
	if errors.Is(err, syscall.ENODATA) && isACL(name) {
		return nil
	}
	if err != nil {
		return err
	}
	tx.Clear(span.Key(schema.XattrKey(n.Ino, name)))
	n.XattrsBytes -= schema.XattrBytes(name, old)
	n.Flags &^= schema.XattrFlags[name]
	if isACL(name) {
		n.ACLChanges++
	}
	return nil
}

// droppingXattrs says that the transaction deletes or overwrites so many more bytes of attributes than it stores. Its batch may
// have to carry them into the history, and must stay within bounds. The ratio allows for the keys of many tiny attributes.
func (tx Txn) droppingXattrs(bytes uint32) { tx.Clearing(uint64(bytes) / 64) }

// setAccessACL keeps the mode and the ACL in step.
func (tx Txn) setAccessACL(n *Inode, acl schema.ACL, dropSetGID bool) error {
	n.Mode = n.Mode&^0o777 | acl.Mode()
	if dropSetGID {
		n.Mode &^= syscall.S_ISGID
	}
	if acl.Minimal() {
		return tx.removeXattr(n, schema.AccessACL)
	}
	return tx.setXattr(n, schema.AccessACL, acl)
}

// GetXattr returns an extended attribute. The caller must not change the bytes.
func (t *Tree) GetXattr(ctx context.Context, ino uint64, name string) (value []byte, err error) {
	if err := checkXattrName(name); err != nil {
		return nil, err
	}
	err = t.run(ctx, func(tx Txn) error {
		n, err := tx.Inode(ino)
		if errors.Is(err, syscall.ESTALE) && isACL(name) {
			// The kernel is checking permissions on an inode that is gone. What it does next gets the right error.
			return syscall.ENODATA
		}
		if err != nil {
			return err
		}
		if n.XattrsBytes == 0 {
			return syscall.ENODATA
		}
		value, err = tx.xattr(ino, name)
		return err
	})
	return value, err
}

// ListXattrs returns the names of an inode's extended attributes.
func (t *Tree) ListXattrs(ctx context.Context, ino uint64) (names []string, err error) {
	err = t.run(ctx, func(tx Txn) error {
		names = nil
		n, err := tx.Inode(ino)
		if err != nil || n.XattrsBytes == 0 {
			return err
		}
		for _, entry := range tx.Scan(schema.Xattrs(ino), int(n.XattrsBytes)) {
			names = append(names, schema.Name(entry.Key))
		}
		return nil
	})
	return names, err
}

// SetXattr is setxattr. dropSetGID applies if the attribute is the access ACL.
func (t *Tree) SetXattr(ctx context.Context, ino uint64, name string, value []byte, flags uint32, dropSetGID bool) error {
	if err := t.checkRoom(len(value)); err != nil {
		return err
	}
	return t.editXattrs(ctx, ino, name, func(tx Txn, n *Inode) error {
		_, exists := tx.Get(schema.XattrKey(ino, name))
		switch {
		case exists && flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !exists && flags&unix.XATTR_REPLACE != 0:
			return syscall.ENODATA
		case !isACL(name):
			return tx.setXattr(n, name, value)
		}
		acl, err := schema.ParseACL(value)
		switch {
		case err != nil:
			return err
		case name == schema.AccessACL:
			return tx.setAccessACL(n, acl, dropSetGID)
		case !n.IsDir():
			return syscall.EACCES
		}
		return tx.setXattr(n, name, acl)
	})
}

// RemoveXattr is removexattr.
func (t *Tree) RemoveXattr(ctx context.Context, ino uint64, name string) error {
	return t.editXattrs(ctx, ino, name, func(tx Txn, n *Inode) error { return tx.removeXattr(n, name) })
}

func (t *Tree) editXattrs(ctx context.Context, ino uint64, name string, edit func(Txn, *Inode) error) error {
	if err := checkXattrName(name); err != nil {
		return err
	}
	return t.run(ctx, func(tx Txn) error {
		n, err := tx.Edit(ino)
		if err == nil {
			err = edit(tx, &n)
		}
		if err != nil {
			return err
		}
		n.Ctime = tx.now
		tx.Save(&n)
		tx.Note(change{op: "change attribute " + name, ino: ino})
		return nil
	})
}
