package posix

import (
	"context"
	"errors"
	"syscall"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// A junction is a name in one container that stands for the root of another. No transaction spans the two, so the root is
// made ready before the name appears and sealed before it goes. Either job can be cut short and done again.

var errChanged = errors.New("the directory has changed meanwhile")

// A junctionPath is where a junction is or will be.
type junctionPath struct {
	tree *Tree
	dirs []string // from that tree's root
	name string
}

// A junctionState is what one transaction finds at a site.
type junctionState struct {
	above []schema.Child // the directories from the container's root down
	dir   uint64         // the last of them
	key   string
	child schema.Child
}

func (p *Paths) locate(ctx context.Context, path string) (junctionPath, error) {
	names := Split(path)
	if len(names) == 0 {
		return junctionPath{}, syscall.EBUSY
	}
	last := len(names) - 1
	dir, dirs, err := p.walk(ctx, names[:last])
	if err != nil {
		return junctionPath{}, err
	}
	t, err := p.tree(schema.Container(dir))
	return junctionPath{t, dirs, names[last]}, err
}

// commit runs a transaction at the site, and waits for it to commit.
func (s junctionPath) commit(ctx context.Context, fn func(Txn, junctionState) error) error {
	return s.tree.Commit(ctx, func(tx Txn) error {
		if err := tx.EnsureRoot(); err != nil { // the container may never have been mounted
			return err
		}
		above, err := tx.Descend(s.dirs)
		if err != nil {
			return err
		}
		at := junctionState{above: above, dir: above[len(above)-1].Ino}
		if s.tree.IsForeign(at.dir) {
			return errChanged
		}
		if _, err := tx.directory(at.dir); err != nil {
			return err
		}
		at.key, err = nameKey(at.dir, s.name)
		if err != nil {
			return err
		}
		at.child, err = tx.Child(at.key)
		if err != nil {
			return err
		}
		return fn(tx, at)
	})
}

// Commit runs a transaction, and waits for it to commit.
func (t *Tree) Commit(ctx context.Context, fn func(Txn) error) error {
	if err := t.run(ctx, fn); err != nil {
		return err
	}
	return t.sync(ctx)
}

// Repeat does a job again for as long as others get in its way.
func Repeat(ctx context.Context, job func() error) error {
	for {
		if err := job(); ctx.Err() != nil || !errors.Is(err, errChanged) && !errors.Is(err, session.ErrDiverted) {
			return err
		}
	}
}

// A replacedDir is what a container's root takes over from the directory that it replaces.
type replacedDir struct {
	Inode  // Ino is 0 if there is no such directory
	xattrs []session.Entry
}

func (tx Txn) replacedDir(at junctionState) (m replacedDir, err error) {
	switch {
	case at.child.Ino == 0:
		return replacedDir{Inode: Inode{Prefix: schema.Prefix{Parent: at.dir}}}, nil
	case !at.child.IsDir():
		return m, syscall.ENOTDIR
	case tx.tree.IsForeign(at.child.Ino):
		return m, syscall.EEXIST
	case len(tx.Scan(schema.Names(at.child.Ino), 1)) > 0:
		return m, syscall.ENOTEMPTY
	}
	m.Inode, err = tx.Inode(at.child.Ino)
	m.xattrs = tx.Scan(schema.Xattrs(m.Ino), schema.MaxXattrsBytes)
	return m, err
}

// Attach makes path the root of a container. It must be missing, an empty directory, or that root already.
func (p *Paths) Attach(ctx context.Context, path string, container uint16) error {
	return Repeat(ctx, func() error { return p.attach(ctx, path, container) })
}

func (p *Paths) attach(ctx context.Context, path string, container uint16) error {
	s, err := p.locate(ctx, path)
	if err != nil {
		return err
	}
	if container == 0 || container == s.tree.options.Container {
		return syscall.EINVAL
	}
	t, err := p.tree(container)
	if err != nil {
		return err
	}
	var m replacedDir
	var attached bool
	err = s.commit(ctx, func(tx Txn, at junctionState) (err error) {
		attached = at.child.Ino == t.root
		if attached {
			at.child = schema.Child{}
		}
		m, err = tx.replacedDir(at)
		return err
	})
	if err != nil {
		return err
	}
	if err := t.Commit(ctx, func(tx Txn) error { return tx.prepareRoot(&m) }); err != nil || attached {
		return err
	}
	return s.commit(ctx, func(tx Txn, at junctionState) error { return tx.attach(at, &m, t.root) })
}

// prepareRoot creates the root if need be, unseals it, and makes it like m.
func (tx Txn) prepareRoot(m *replacedDir) error {
	if err := tx.EnsureRoot(); err != nil {
		return err
	}
	root, err := tx.Edit(tx.tree.root)
	if err != nil {
		return err
	}
	root.Parent, root.Flags = m.Parent, root.Flags&^schema.Sealed
	// A root with names in it has lost its junction to a recovery, and must stay as private as it was.
	if m.Ino != 0 && len(tx.Scan(schema.Names(root.Ino), 1)) == 0 {
		root.Mode, root.Uid, root.Gid, root.Flags, root.XattrsBytes = m.Mode, m.Uid, m.Gid, m.Flags, m.XattrsBytes
		root.ACLChanges++
		tx.Clear(schema.Xattrs(root.Ino))
		for _, entry := range m.xattrs {
			tx.Put(schema.XattrKey(root.Ino, schema.Name(entry.Key)), session.Entry{Value: entry.Value})
		}
	}
	tx.Save(&root)
	return nil
}

// attach puts root in the place of m, provided that m is as it was.
func (tx Txn) attach(at junctionState, m *replacedDir, root uint64) error {
	if at.child.Ino == root {
		return nil
	}
	now, err := tx.replacedDir(at)
	switch {
	case err != nil:
		return err
	case now.Inode != m.Inode:
		return errChanged
	case m.Ino != 0:
		err = tx.destroyDirectory(at.dir, m.Ino)
	}
	if err != nil {
		return err
	}
	tx.SetChild(at.key, schema.Child{Ino: root, Type: syscall.S_IFDIR})
	return tx.countJunction(at, 1)
}

// countJunction accounts for a junction coming or going. The directories above one cannot be renamed.
func (tx Txn) countJunction(at junctionState, delta int64) error {
	for _, dir := range at.above[1:] {
		n, err := tx.Edit(dir.Ino)
		if err != nil {
			return err
		}
		n.Junctions = uint32(int64(n.Junctions) + delta)
		tx.Save(&n)
	}
	if err := tx.AddSubdirs(at.dir, delta); err != nil {
		return err
	}
	return tx.Touch(at.dir)
}

// Detach removes the name of a container's root, if path is that. The container must be empty, and stays so,
// unless it cannot even be opened.
func (p *Paths) Detach(ctx context.Context, path string, container uint16) error {
	return Repeat(ctx, func() error { return p.detach(ctx, path, container) })
}

func (p *Paths) detach(ctx context.Context, path string, container uint16) error {
	if container == 0 {
		return syscall.EBUSY
	}
	s, err := p.locate(ctx, path)
	if err == nil {
		// A write, so that the root is not sealed while its name is known to be beyond removal.
		err = s.commit(ctx, func(tx Txn, at junctionState) error { return tx.AddSubdirs(at.dir, 0) })
	}
	nowhere := errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR)
	if err != nil && !nowhere {
		return err
	}
	if t, unknown := p.tree(container); unknown == nil {
		if err := t.Commit(ctx, Txn.sealRoot); err != nil {
			return err
		}
	}
	if nowhere {
		return nil
	}
	return s.commit(ctx, func(tx Txn, at junctionState) error {
		if at.child.Ino != schema.Root(container) {
			return nil
		}
		tx.Clear(span.Key(at.key))
		return tx.countJunction(at, -1)
	})
}

// sealRoot keeps every mount from adding to an empty container.
func (tx Txn) sealRoot() error {
	if len(tx.Scan(schema.Names(tx.tree.root), 1)) > 0 {
		return syscall.ENOTEMPTY
	}
	if err := tx.EnsureRoot(); err != nil {
		return err
	}
	root, err := tx.Edit(tx.tree.root)
	root.Flags |= schema.Sealed
	tx.Save(&root)
	return err
}
