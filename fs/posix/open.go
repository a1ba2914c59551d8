package posix

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/replica/session"
)

// closeTimeout bounds the work of closing a file. What is left undone is finished in the background.
const closeTimeout = 2 * time.Second

// opened is what the handles of one inode share. Tree.mu guards it.
type opened struct {
	ino        uint64
	users      int        // handles, and background work on its locks
	holds      int        // handles that keep the inode from being destroyed
	generation int        // handles from an earlier generation have lost changes or locks, and give EIO
	slots      []shm.Slot // of its generation
	appending  *appending // nil unless an append may be unfinished
	locker     *locker    // nil until it is first locked
}

// File is an open file or directory.
type File struct {
	// KeepPages says that the pages the kernel has of the file are current.
	KeepPages bool

	tree       *Tree
	opened     *opened
	generation int
	bare       bool        // made by Handle
	unused     atomic.Bool // the kernel may not have read the reply that created it
}

// OpenFlags says how a file is opened.
type OpenFlags struct {
	Exclusive, Truncate bool
	DropSetID           bool // if it is truncated
}

func (t *Tree) useLocked(ino uint64) *opened {
	o := t.opened[ino]
	if o == nil {
		o = &opened{ino: ino}
		t.opened[ino] = o
	}
	o.users++
	return o
}

func (t *Tree) unuseLocked(o *opened) {
	o.users--
	if o.users == 0 {
		if o.locker != nil {
			t.setHeldLocked(o.locker, nil)
		}
		t.options.Shared.failures.Replace(&o.slots)
		delete(t.opened, o.ino)
		t.lockers.Delete(o.ino)
	}
}

// open makes f a handle of n. The transaction must not fail afterwards.
func (tx Txn) open(n *Inode, f *File) {
	t, ino, version := tx.tree, n.Ino, n.DataVersion(tx.tree.id)
	tx.Hold(schema.OpenKey(ino))
	tx.Then(func(time.Duration) {
		f.KeepPages = t.kernel.Open(ino, version)
		t.mu.Lock()
		defer t.mu.Unlock()
		f.opened = t.useLocked(ino)
		f.opened.holds++
		f.generation = f.opened.generation
	})
}

// Open opens a regular file. It cannot be destroyed, from any mount, until Close.
func (t *Tree) Open(ctx context.Context, ino uint64, how OpenFlags) (*File, error) {
	f := &File{tree: t}
	var n Inode
	err := t.run(ctx, func(tx Txn) (err error) {
		if how.Truncate {
			n, err = tx.truncateOnOpen(ino, how)
		} else {
			n, err = tx.Inode(ino)
		}
		if err == nil {
			tx.open(&n, f)
		}
		return err
	})
	if err == nil && how.Truncate && n.Flags&schema.Trimming != 0 {
		t.trimSoon(ino)
	}
	return f, err
}

func (tx Txn) truncateOnOpen(ino uint64, how OpenFlags) (Inode, error) {
	n, err := tx.Edit(ino)
	if err != nil {
		return n, err
	}
	mode := n.Mode
	if err := tx.apply(&n, AttrChanges{Size: new(uint64), DropSetID: how.DropSetID}); err != nil {
		return n, err
	}
	tx.saveData(&n, mode, "truncate")
	return n, nil
}

// Handle returns a bare handle, which involves neither the cluster nor the kernel's caches. It suits a directory.
func (t *Tree) Handle(ino uint64) *File {
	t.mu.Lock()
	defer t.mu.Unlock()
	o := t.useLocked(ino)
	return &File{tree: t, opened: o, generation: o.generation, bare: true}
}

// Err returns EIO once changes or locks made through the inode's handles have been lost.
func (f *File) Err() error {
	f.tree.mu.Lock()
	defer f.tree.mu.Unlock()
	if f.generation != f.opened.generation {
		return syscall.EIO
	}
	return nil
}

// check is Err for a transaction.
func (f *File) check() error {
	f.markUsed()
	return f.Err()
}

func (f *File) markUsed() {
	if f.unused.CompareAndSwap(true, false) {
		f.tree.kernel.Created(f.opened.ino)
	}
}

// inode returns the file's inode. It can be gone only if this mount was cut off meanwhile.
func (f *File) inode(tx Txn) (Inode, error) {
	if err := f.check(); err != nil {
		return Inode{}, err
	}
	n, err := tx.Inode(f.opened.ino)
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.EIO
	}
	return n, err
}

func (f *File) edit(tx Txn) (Inode, error) {
	tx.Lock(schema.Body(f.opened.ino))
	n, err := f.inode(tx)
	n.Changes++
	return n, err
}

// Sync returns once every earlier change by this mount has committed or, for other files, been diverted.
func (f *File) Sync(ctx context.Context) error {
	if f.bare {
		if err := f.tree.flushTimes(ctx, f.opened.ino); err != nil {
			return err
		}
	}
	if err := f.tree.sync(ctx); err != nil && !errors.Is(err, session.ErrDiverted) {
		return err
	}
	return cmp.Or(f.tree.checkCaller(ctx), f.Err(), f.tree.reportLoss(f.opened.ino))
}

// Close lets go of the handle.
func (f *File) Close() {
	t, o := f.tree, f.opened
	if !f.bare {
		t.kernel.Close(o.ino)
		t.session.Unhold(schema.OpenKey(o.ino))
	}
	t.mu.Lock()
	if !f.bare {
		o.holds--
	}
	unfinished := o.appending
	if o.holds > 0 {
		unfinished = nil
	}
	t.unuseLocked(o)
	t.mu.Unlock()
	if unfinished != nil {
		t.endAppend(o, unfinished)
	}
}
