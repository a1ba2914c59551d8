package vfs

import (
	"context"
	"sync"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/replica/session"
)

// A treeSlot is a tree that the kernel may have inodes of.
type treeSlot struct {
	container uint16
	junction  shm.Key
	snapshot  uint64 // its version, if the tree shows one
}

// Suspend ends every tree here, after their last call, and returns their states by container.
func (r *Router) Suspend(ctx context.Context) map[uint16]*posix.Saved {
	r.stopWatching()
	var mu sync.Mutex // guards saved
	saved := map[uint16]*posix.Saved{}
	_ = r.Each(func(t *posix.Tree) error {
		s := t.Suspend(ctx)
		mu.Lock()
		defer mu.Unlock()
		saved[t.Container()] = s
		return nil
	})
	return saved
}

// Restore opens the trees that a predecessor had, from what Suspend returned or, after a crash, nil. They are idle
// until posix.Resume. One whose container has been removed meanwhile is left out.
func (r *Router) Restore(saved map[uint16]*posix.Saved) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.shared.Inherited() {
		if r.live[s.container] != nil || s.snapshot != 0 {
			continue
		}
		if t, err := posix.Restore(r.sessions, r.optionsFor(s.container), saved[s.container]); err == nil {
			r.addLocked(t, Junction{s.junction.Dir, s.junction.Name()})
		}
	}
	for _, s := range r.shared.Inherited() {
		if parent := r.live[schema.Container(s.junction.Dir)]; s.snapshot != 0 && parent != nil && r.live[s.container] == nil {
			r.addViewLocked(parent, session.Snapshot{Name: s.junction.Name(), Version: s.snapshot}, s.container, saved[s.container])
		}
	}
	r.shared.DropInherited()
}
