package posix

import (
	"errors"
	"os"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/replica/session"
)

// The kernel cuts a write into requests of so many pages, counting each of a writev's buffers as at least one, and
// does not say which request is the last. So after an append that may be a piece, the mount keeps the file's lock until
// the system call is known to have returned.

// retainTimeout is the longest that another mount waits for unfinished work here.
const retainTimeout = 2 * time.Second

// minPieceBytes is the size of the smallest request that can be followed by more of its call.
var minPieceBytes = MaxWriteBytes / os.Getpagesize()

// errUndecided says that an append has come while another mount waits. It may go on only if its call has begun.
var errUndecided = errors.New("another mount is waiting to append")

// appending is a file's unfinished append. Tree.mu guards it.
type appending struct {
	retention *session.Retention
	barrier   *kernelcache.Barrier // nil until another mount waits
}

// admitPiece is called by each run of an append. begun is what awaitBarrier has returned, if anything.
func (f *File) admitPiece(tx Txn, size int, begun *appending) error {
	t, o := f.tree, f.opened
	t.mu.Lock()
	a := o.appending
	undecided := a != nil && a.barrier != nil && a != begun
	t.mu.Unlock()
	if undecided {
		return errUndecided
	}
	if last := size < minPieceBytes; last == (a == nil) {
		return nil
	}
	tx.Then(func(time.Duration) {
		var next *appending
		if a != nil {
			tx.End(a.retention)
		} else {
			next = &appending{}
			next.retention = tx.Retain(schema.Body(o.ino), true, func() { t.finishAppend(o, next) })
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		o.appending = next
	})
	return nil
}

func (t *Tree) finishAppend(o *opened, a *appending) {
	barrier := t.kernel.NewBarrier(o.ino)
	t.mu.Lock()
	a.barrier = barrier
	t.mu.Unlock()
	go func() {
		select {
		case <-barrier.Passed:
		case <-time.After(retainTimeout):
		}
		t.endAppend(o, a)
	}()
}

func (t *Tree) endAppend(o *opened, a *appending) {
	a.retention.End()
	t.mu.Lock()
	defer t.mu.Unlock()
	if o.appending == a {
		o.appending = nil
	}
}

// awaitBarrier returns the unfinished append that the caller's request may be part of, or nil if it begins a new call.
func (f *File) awaitBarrier() *appending {
	t, o := f.tree, f.opened
	t.mu.Lock()
	a := o.appending
	undecided := a != nil && a.barrier != nil
	t.mu.Unlock()
	if !undecided {
		return nil
	}
	if a.barrier.Blocked() {
		return a
	}
	t.endAppend(o, a)
	return nil
}
