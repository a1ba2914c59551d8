// Package vfs joins containers into one tree, and knows nothing of FUSE. A junction is a name in one container that
// stands for the root of another, and an inode's number says which container it is in.
package vfs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/replica/session"
	"votefs/store/base/wake"
)

// junctionCheck is how often a mount looks whether a container still has its name. Its cache answers.
const junctionCheck = 2 * time.Second

// A Junction is the name of a container's root. It is zero for the one that is mounted.
type Junction struct {
	Dir  uint64
	Name string
}

// A Router leads from an inode to its container's tree. It has one for each container that its user has met.
type Router struct {
	sessions posix.Sessions
	notifier kernelcache.Notifier
	options  posix.Options
	path     func(container uint16) string

	shared *shm.Table[treeSlot]

	ctx      context.Context // ends at close
	stop     context.CancelFunc
	watchers sync.WaitGroup

	// trees maps a container to its latest *posix.Tree. That of a removed container stays, closed, to answer for inodes
	// that the kernel still has.
	trees sync.Map

	// mu guards these, and the end of ctx. Opening a tree never waits, and is all that may be called under it.
	mu        sync.Mutex
	live      map[uint16]*posix.Tree
	junctions map[uint16]Junction
	views     map[viewKey]*posix.Tree // those of live that show snapshots
}

// NewRouter opens no tree yet. Each gets the options o, and its logs call it by path.
func NewRouter(sessions posix.Sessions, notifier kernelcache.Notifier, region *shm.Region, o posix.Options, path func(uint16) string) *Router {
	r := &Router{sessions: sessions, notifier: notifier, options: o, path: path, live: map[uint16]*posix.Tree{}, junctions: map[uint16]Junction{}}
	r.views = map[viewKey]*posix.Tree{}
	r.shared = shm.NewTable[treeSlot](region, shm.Trees)
	r.ctx, r.stop = context.WithCancel(context.Background())
	return r
}

// Tree returns the tree of an inode that the kernel has been told of.
func (r *Router) Tree(ino uint64) *posix.Tree {
	found, _ := r.trees.Load(schema.Container(ino))
	if found == nil { // a predecessor told it, and the container has been removed since
		found, _ = r.trees.LoadOrStore(schema.Container(ino), posix.NewClosed(r.optionsFor(schema.Container(ino))))
	}
	return found.(*posix.Tree)
}

// Open returns a container's tree, which lasts as long as the name that it was found by.
func (r *Router) Open(ctx context.Context, container uint16, at Junction) (*posix.Tree, error) {
	return onceKnown(ctx, func() (*posix.Tree, error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if t := r.live[container]; t != nil {
			return t, nil
		}
		if r.ctx.Err() != nil {
			return nil, session.ErrClosed
		}
		t, err := posix.New(r.sessions, r.optionsFor(container))
		if err != nil {
			return nil, fmt.Errorf("opening container %d: %w", container, err)
		}
		r.addLocked(t, at)
		return t, nil
	})
}

func (r *Router) optionsFor(container uint16) posix.Options {
	o := r.options
	o.Container, o.Kernel, o.Log = container, kernelcache.NewTracker(r.notifier), o.Log.With("container", r.path(container))
	return o
}

func (r *Router) addLocked(t *posix.Tree, at Junction) {
	container := t.Container()
	r.live[container], r.junctions[container] = t, at
	r.trees.Store(container, t)
	slot := r.shared.Put(treeSlot{container: container, junction: shm.KeyOf(at.Dir, at.Name)})
	if at != (Junction{}) {
		r.watchers.Go(func() { r.watch(container, at, slot) })
	}
}

// watch closes a container's tree once its name has gone.
func (r *Router) watch(container uint16, at Junction, slot shm.Slot) {
	for root := schema.Root(container); ; {
		if !wake.Sleep(r.ctx, junctionCheck) {
			return
		}
		ino, err := r.Tree(at.Dir).Child(r.ctx, at.Dir, at.Name)
		if err == nil && ino != root || errors.Is(err, session.ErrClosed) {
			break
		}
	}
	r.mu.Lock()
	t := r.live[container]
	r.dropForgottenLocked()
	delete(r.live, container)
	r.shared.Free(slot)
	r.mu.Unlock()

	t.Kernel().Recall(schema.Everything)
	ctx, cancel := context.WithTimeout(r.ctx, posix.TakeoverWait)
	defer cancel()
	if err := t.Close(ctx); err != nil {
		r.options.Log.Debug("changes to a removed container were dropped", "container", container, "error", err)
	}
}

// dropForgottenLocked frees the closed trees of which the kernel has nothing left.
func (r *Router) dropForgottenLocked() {
	for number, t := range r.trees.Range {
		if n := number.(uint16); n < schema.FirstViewNumber && r.live[n] == nil && t.(*posix.Tree).Kernel().Empty() {
			r.trees.Delete(n)
		}
	}
}

// Each works on every live tree at once, so that a container that is down delays no other.
func (r *Router) Each(work func(*posix.Tree) error) error {
	var workers sync.WaitGroup
	trees := r.Trees()
	errs := make([]error, len(trees))
	for i, t := range trees {
		workers.Go(func() { errs[i] = work(t) })
	}
	workers.Wait()
	return errors.Join(errs...)
}

// Recall returns once the kernel trusts nothing that it has cached.
func (r *Router) Recall() {
	_ = r.Each(func(t *posix.Tree) error {
		t.Kernel().Recall(schema.Everything)
		return nil
	})
}

// Close commits every change and closes every session.
func (r *Router) Close(ctx context.Context) error {
	r.stopWatching()
	return r.Each(func(t *posix.Tree) error { return t.Close(ctx) })
}

func (r *Router) stopWatching() {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.watchers.Wait()
}

// Trees returns the live trees.
func (r *Router) Trees() []*posix.Tree {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.live))
}

// NameOf returns the key of the name under which the kernel was last shown an inode, or "".
func (r *Router) NameOf(ino uint64) string {
	r.mu.Lock()
	at := r.junctions[schema.Container(ino)]
	r.mu.Unlock()
	if schema.IsRoot(ino) && at != (Junction{}) {
		return schema.NameKey(at.Dir, at.Name)
	}
	key, _ := r.Tree(ino).Kernel().LastName(ino)
	return key
}
