package vfs

import (
	"context"
	"errors"
	"syscall"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/replica/session"
	"votefs/store/base/wake"
)

// A viewKey names a snapshot.
type viewKey struct {
	container uint16
	version   uint64
}

// OpenSnapshot returns the tree that shows one of parent's snapshots, for as long as that lasts.
func (r *Router) OpenSnapshot(ctx context.Context, parent *posix.Tree, name string) (*posix.Tree, error) {
	s, err := parent.Snapshot(ctx, name)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if view := r.views[viewKey{parent.Container(), s.Version}]; view != nil {
		return view, nil
	}
	if r.ctx.Err() != nil {
		return nil, session.ErrClosed
	}
	// The kernel may still have inodes of a snapshot that has been removed, so its number is the last to be used again.
	for _, reuse := range []bool{false, true} {
		for n := range schema.ViewNumbers {
			number := schema.ViewNumber(parent.Container(), s.Version, n)
			if _, used := r.trees.Load(number); r.live[number] == nil && (reuse || !used) {
				return r.addViewLocked(parent, s, number, nil), nil
			}
		}
	}
	return nil, syscall.ENFILE
}

func (r *Router) addViewLocked(parent *posix.Tree, s session.Snapshot, number uint16, saved *posix.Saved) *posix.Tree {
	view, key := parent.View(s, r.optionsFor(number), saved), viewKey{parent.Container(), s.Version}
	at := Junction{schema.SnapshotsDir(key.container), s.Name}
	r.live[number], r.junctions[number], r.views[key] = view, at, view
	r.trees.Store(number, view)
	slot := r.shared.Put(treeSlot{number, shm.KeyOf(at.Dir, at.Name), s.Version})
	r.watchers.Go(func() {
		for wake.Sleep(r.ctx, junctionCheck) {
			view.Session().DropIdleCache()
			now, err := parent.Snapshot(r.ctx, s.Name)
			if err == nil && now.Version != s.Version || errors.Is(err, syscall.ENOENT) || errors.Is(err, session.ErrClosed) && r.ctx.Err() == nil {
				r.mu.Lock()
				defer r.mu.Unlock()
				delete(r.live, number)
				delete(r.views, key)
				r.shared.Free(slot)
				view.Session().DropIdleCache()
				return
			}
		}
	})
	return view
}
