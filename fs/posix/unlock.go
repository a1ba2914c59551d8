package posix

import (
	"context"
	"slices"

	"votefs/fs/schema"
)

// Unlock drops what l's owner holds in l's range. It cannot fail: without a quorum, other mounts learn of it later.
func (f *File) Unlock(ctx context.Context, l schema.Lock) {
	f.release(ctx, func(held schema.Locks) schema.Locks {
		l.Session, l.Kind = held[0].Session, schema.Unlocked
		return held.Set(l)
	})
}

// Flush is for the close of one descriptor of a handle, by the process that the kernel calls owner. All the fcntl
// locks of that process go. Those that belong to the handle go only if DropLocks follows.
func (f *File) Flush(handle, owner uint64) {
	f.markUsed()
	f.releaseOnClose(func(held schema.Locks) schema.Locks {
		held = held.Without(func(l schema.Lock) bool { return !l.Flock && l.Owner == owner })
		for i := range held {
			held[i].Closing = held[i].Closing || held[i].Handle == handle
		}
		return held
	})
}

// DropLocks drops every lock that was taken through a handle, after its last descriptor has been closed.
func (f *File) DropLocks(handle uint64) {
	f.releaseOnClose(func(held schema.Locks) schema.Locks {
		return held.Without(func(l schema.Lock) bool { return l.Handle == handle })
	})
}

func (f *File) releaseOnClose(edit func(schema.Locks) schema.Locks) {
	if f.editHeld(edit) {
		// A process that is exiting cannot be interrupted, so it must not wait long for a quorum.
		ctx, cancel := context.WithTimeout(f.tree.ctx, closeTimeout)
		defer cancel()
		f.announce(ctx)
	}
}

func (f *File) release(ctx context.Context, edit func(schema.Locks) schema.Locks) {
	if f.editHeld(edit) {
		f.announce(ctx)
	}
}

// editHeld reports whether edit changed the locks held on this mount. It applies to lost ones too, and is never
// given an empty list.
func (f *File) editHeld(edit func(schema.Locks) schema.Locks) bool {
	f.tree.mu.Lock()
	defer f.tree.mu.Unlock()
	f.tree.options.Holders.lost.release(f.opened.ino, edit)
	l := f.opened.locker
	if l == nil || len(l.held) == 0 {
		return false
	}
	held := edit(l.held)
	if slices.Equal(held, l.held) {
		return false
	}
	f.tree.setHeldLocked(l, held)
	return true
}

// announce brings the stored table up to date, now or in the background.
func (f *File) announce(ctx context.Context) {
	l := f.opened.locker
	err := l.enter(ctx)
	if err == nil {
		if !l.reserved {
			err = f.tree.publish(ctx, f.opened)
		}
		// Here and now, or the next request would be in before the publisher.
		if left, _ := f.tree.sliceLeft(l); left <= 0 && err == nil {
			err = f.tree.endSlice(ctx, f.opened)
		}
		l.leave()
	}
	if err != nil {
		f.tree.republish(f.opened.ino)
	}
}
