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

// A txn is one run of a transaction, with the filesystem's records in place of bytes.
type txn struct {
	*session.Tx
	tree *Tree
	now  schema.Time
	ctx  context.Context // only to ask about the caller: a transaction never waits
}

// An inode is a prefix and its number.
type inode struct {
	schema.Prefix
	Ino uint64
}

// run is Session.Run, once the root directory exists.
func (t *Tree) run(ctx context.Context, fn func(txn) error) error {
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

func (t *Tree) runNow(ctx context.Context, fn func(txn) error) error {
	var cl clearance
	cl.thread, cl.known = threadOf(ctx)
	for {
		err := t.session.Run(ctx, func(raw *session.Tx) error {
			tx := txn{raw, t, schema.At(time.Now()), ctx}
			if cl.known {
				if err := tx.checkLockFiles(); err != nil {
					return err
				}
			}
			if err := fn(tx); err != nil {
				return err
			}
			return tx.admit(&cl)
		})
		if !errors.Is(err, errUncleared) {
			return err
		}
		if err := t.clear(ctx, &cl); err != nil {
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

// inode returns ESTALE if the inode has been destroyed, which makes the kernel look its path up again.
func (tx txn) inode(ino uint64) (inode, error) {
	key := schema.PrefixKey(ino)
	entry, ok := tx.Get(key)
	if !ok {
		return inode{}, syscall.ESTALE
	}
	p, err := schema.DecodePrefix(entry.Value)
	return inode{p, ino}, damaged(key, err)
}

// edit returns an inode that the caller will change and save.
func (tx txn) edit(ino uint64) (inode, error) {
	tx.Lock(schema.Body(ino))
	n, err := tx.inode(ino)
	n.Changes++
	return n, err
}

func (tx txn) save(n *inode) { tx.Put(schema.PrefixKey(n.Ino), session.Entry{Value: n.Encode()}) }

// directory returns a directory that names can be added to.
func (tx txn) directory(ino uint64) (inode, error) {
	n, err := tx.inode(ino)
	switch {
	case errors.Is(err, syscall.ESTALE), n.Flags&schema.Sealed != 0:
		return n, syscall.ENOENT
	case err == nil && !n.IsDir():
		return n, syscall.ENOTDIR
	}
	return n, err
}

// child returns the zero Child if the name does not exist.
func (tx txn) child(key string) (schema.Child, error) {
	entry, ok := tx.Get(key)
	if !ok {
		return schema.Child{}, nil
	}
	c, err := schema.DecodeChild(entry.Value)
	return c, damaged(key, err)
}

// setChild sets a name that the transaction has read, before it touches the directory.
// The name is not replayed over another mount's use of it:
// a journal or a lock file that was made and removed meanwhile leaves no other trace.
func (tx txn) setChild(key string, c schema.Child) {
	tx.Guard(key, tx.namesWitness(schema.Inode(key)))
	tx.Put(key, session.Entry{Value: c.Encode()})
}

// vacancy locks a name that is about to be added, and returns its directory.
func (tx txn) vacancy(key string) (inode, error) {
	tx.Expect(span.Key(key))
	tx.Lock(span.Key(key))
	dir, err := tx.directory(schema.Inode(key))
	if _, taken := tx.Get(key); err == nil && taken {
		err = syscall.EEXIST
	}
	return dir, err
}

func (tx txn) count(key string) (int64, error) {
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
