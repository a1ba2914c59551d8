package posix

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// probeTimeout is how long a call that has timed out takes to find out why.
const probeTimeout = 500 * time.Millisecond

// A Txn is one run of a transaction, with the filesystem's records in place of bytes.
type Txn struct {
	*session.Tx
	tree *Tree
	now  schema.Time
	ctx  context.Context // only to ask about the caller: a transaction never waits
}

// An Inode is a prefix and its number.
type Inode struct {
	schema.Prefix
	Ino uint64

	countedBytes, countedFiles int64 // its Usage as it is stored
	storedXattrsBytes          uint32
}

// AsChild returns what a name of the inode holds.
func (n *Inode) AsChild() schema.Child {
	return schema.Child{Ino: n.Ino, Type: n.Mode & syscall.S_IFMT}
}

// Run runs a transaction, which commits in the background.
func (t *Tree) Run(ctx context.Context, fn func(Txn) error) error { return t.run(ctx, fn) }

// run is Session.Run, once the root directory exists.
func (t *Tree) run(ctx context.Context, fn func(Txn) error) error {
	if !t.isRooted.Load() {
		select {
		case <-t.rooted:
		case <-ctx.Done():
			return ctx.Err()
		case <-t.ctx.Done():
			return session.ErrClosed
		}
	}
	return t.runNow(ctx, fn)
}

func (t *Tree) runNow(ctx context.Context, fn func(Txn) error) error {
	var check callerCheck
	check.thread, check.known = threadOf(ctx)
	for {
		err := t.session.Run(ctx, func(raw *session.Tx) error {
			tx := Txn{raw, t, schema.At(time.Now()), ctx}
			if check.known {
				if err := tx.checkLockFiles(); err != nil {
					return err
				}
			}
			if _, free := ctx.(exempt); free {
				tx.Exempt()
			}
			err := fn(tx)
			if tx.Locks(t.snapshotsSuite) {
				tx.DropThen()
				return syscall.EROFS
			} else if err != nil {
				return err
			}
			return tx.admit(&check)
		})
		switch {
		case errors.Is(err, session.ErrQuota) && t.awaitReaping(ctx):
			continue
		case errors.Is(err, session.ErrNoSnapshot) && t.IsView():
			return syscall.ESTALE
		}
		if !errors.Is(err, errUnchecked) {
			return err
		}
		if err := t.updateCheck(ctx, &check); err != nil {
			return err
		}
	}
}

// sync is Session.Sync, but ends as a transaction that writes would.
func (t *Tree) sync(ctx context.Context) error { return t.explain(t.session.Sync(ctx)) }

// explain turns the timeout of a wait for a commit into ErrReadOnly, if the container can still be read.
func (t *Tree) explain(err error) error {
	if !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	ctx, cancel := context.WithTimeout(t.ctx, probeTimeout)
	defer cancel()
	if t.session.ReadOnly(ctx) {
		return session.ErrReadOnly
	}
	return err
}

func damaged(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("key %q: %w", key, err)
}

// Inode returns ESTALE if the inode has been destroyed, which makes the kernel look its path up again.
func (tx Txn) Inode(ino uint64) (Inode, error) {
	if schema.IsSnapshotsDir(ino) {
		return tx.snapshotsDir(), nil
	}
	key := schema.PrefixKey(ino)
	entry, ok := tx.Get(key)
	if !ok {
		return Inode{}, syscall.ESTALE
	}
	p, err := schema.DecodePrefix(entry.Value)
	n := Inode{Prefix: p, Ino: ino, storedXattrsBytes: p.XattrsBytes}
	n.countedBytes, n.countedFiles = n.Usage()
	return n, damaged(key, err)
}

// Edit returns an inode that the caller will change and save.
func (tx Txn) Edit(ino uint64) (Inode, error) {
	tx.Lock(schema.Body(ino))
	n, err := tx.Inode(ino)
	n.Changes++
	return n, err
}

// Save writes an inode that Edit or NewInode has returned.
func (tx Txn) Save(n *Inode) {
	if n.Home == "" && n.Links > 0 { // it is from before level 2
		key, _ := tx.tree.kernel.LastName(n.Ino)
		tx.setHome(n, key)
	}
	bytes, files := n.Usage()
	tx.recount(n, bytes, files)
	tx.droppingXattrs(n.storedXattrsBytes - min(n.storedXattrsBytes, n.XattrsBytes))
	n.storedXattrsBytes = n.XattrsBytes
	tx.Put(schema.PrefixKey(n.Ino), session.Entry{Value: n.Encode()})
}

func (tx Txn) setHome(n *Inode, key string) {
	if !tx.tree.session.FirstLevel() {
		n.Home = key
	}
}

// directory returns a directory that names can be added to.
func (tx Txn) directory(ino uint64) (Inode, error) {
	n, err := tx.Inode(ino)
	switch {
	case errors.Is(err, syscall.ESTALE), n.Flags&schema.Sealed != 0:
		return n, syscall.ENOENT
	case err == nil && !n.IsDir():
		return n, syscall.ENOTDIR
	}
	return n, err
}

// Child returns the zero Child if the name does not exist.
func (tx Txn) Child(key string) (schema.Child, error) {
	entry, ok := tx.Get(key)
	if !ok {
		return schema.Child{}, nil
	}
	c, err := schema.DecodeChild(entry.Value)
	return c, damaged(key, err)
}

// SetChild sets a name that the transaction has read, before it touches the directory.
// The name is not replayed over another mount's use of it:
// a journal or a lock file that was made and removed meanwhile leaves no other trace.
func (tx Txn) SetChild(key string, c schema.Child) {
	tx.Guard(key, tx.namesGuardKey(schema.Inode(key)))
	tx.Put(key, session.Entry{Value: c.Encode()})
}

// ReserveName locks a name that is about to be added, and returns its directory.
func (tx Txn) ReserveName(key string) (Inode, error) {
	tx.Expect(span.Key(key))
	tx.Lock(span.Key(key))
	dir, err := tx.directory(schema.Inode(key))
	if _, taken := tx.Get(key); err == nil && taken {
		err = syscall.EEXIST
	}
	return dir, err
}

func (tx Txn) count(key string) (int64, error) {
	entry, ok := tx.Get(key)
	if !ok {
		return 0, nil
	}
	n, err := schema.DecodeCount(entry.Value)
	return n, damaged(key, err)
}

func nameKey(dir uint64, name string) (string, error) {
	if len(name) > schema.MaxNameBytes {
		return "", syscall.ENAMETOOLONG
	}
	return schema.NameKey(dir, name), nil
}
