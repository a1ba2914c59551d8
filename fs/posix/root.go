package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/replica/session"
)

const (
	rootMode = syscall.S_IFDIR | 0o755
	// rootPoll is how often a stale mount looks for a root directory that it cannot create.
	rootPoll = 200 * time.Millisecond
)

// IsForeign reports whether an inode is in another container.
func (t *Tree) IsForeign(ino uint64) bool { return schema.Container(ino) != t.options.Container }

// findRoot lets calls begin once the root directory exists. It writes only if there is none.
func (t *Tree) findRoot() {
	found := t.retry("create the root directory", func() error {
		err := t.runNow(t.ctx, Txn.EnsureRoot)
		for errors.Is(err, session.ErrReadOnly) && t.pause(rootPoll) {
			err = t.runNow(t.ctx, Txn.EnsureRoot)
		}
		if err != nil {
			return err
		}
		return t.session.Sync(t.ctx)
	})
	if found {
		t.isRooted.Store(true)
		close(t.rooted)
	}
}

// EnsureRoot creates the root directory, if the container has never had one.
func (tx Txn) EnsureRoot() error {
	t := tx.tree
	if _, ok := tx.Get(schema.PrefixKey(t.root)); !ok && !tx.Missed() {
		root := tx.NewInode(t.root, rootMode, t.options.Owner)
		root.Parent = t.root
		tx.Save(&root)
	}
	return nil
}

// StandIn returns attributes for the root while the real ones cannot be had: the last that the kernel was shown, or
// else some that let in only the mounting user.
func (t *Tree) StandIn() Attr {
	if last, known := t.kernel.Last(t.root); known {
		a := remembered(t.root, last)
		a.Links = 2
		return a
	}
	owner := t.options.Owner
	return Attr{Ino: t.root, Prefix: schema.Prefix{Mode: syscall.S_IFDIR | 0o700, Links: 2, Uid: owner.Uid, Gid: owner.Gid}}
}

// Enter returns the root's attributes, for a lookup of its name in another container. If they cannot be had before ctx
// ends it gives some that have expired already, so that the kernel asks again before it shows them or checks access.
func (t *Tree) Enter(ctx context.Context) (a Attr) {
	err := t.run(ctx, func(tx Txn) error {
		n, err := tx.Inode(t.root)
		if err != nil {
			return err
		}
		return tx.show(&n, kernelcache.Lookup, &a)
	})
	if err == nil {
		return a
	}
	a = t.StandIn()
	last, known := t.kernel.Last(t.root)
	if !known {
		last = kernelcache.Attrs{Mode: a.Mode, Uid: a.Uid, Gid: a.Gid}
	}
	t.kernel.Attrs(t.root, last, kernelcache.Lookup, 0)
	return a
}

// Child returns the inode that a name stands for, or 0, without telling the kernel.
func (t *Tree) Child(ctx context.Context, dir uint64, name string) (uint64, error) {
	var child schema.Child
	err := t.run(ctx, func(tx Txn) (err error) {
		child, err = tx.Child(schema.NameKey(dir, name))
		return err
	})
	return child.Ino, err
}
