package fusefs

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
)

// junctionCheck is how often a mount looks whether a container still has its name. Its cache answers.
const junctionCheck = 2 * time.Second

// A Junction is the name of a container's root. It is zero for the one that is mounted.
type Junction struct {
	Dir  uint64
	Name string
}

// A Router is one mount's trees, one for each container that it has used.
type Router struct {
	sessions Sessions
	notifier kernelcache.Notifier
	options  posix.Options
	path     func(container uint16) string

	ctx      context.Context // ends at close
	stop     context.CancelFunc
	watchers sync.WaitGroup

	// trees maps a container to its latest *posix.Tree. That of a removed container stays, closed, to answer for inodes
	// that the kernel still has.
	trees sync.Map

	mu        sync.Mutex
	live      map[uint16]*posix.Tree
	junctions map[uint16]Junction
}

func NewRouter(sessions Sessions, notifier kernelcache.Notifier, o posix.Options, path func(uint16) string) *Router {
	f := &Router{sessions: sessions, notifier: notifier, options: o, path: path, live: map[uint16]*posix.Tree{}, junctions: map[uint16]Junction{}}
	f.ctx, f.stop = context.WithCancel(context.Background())
	return f
}

// Tree returns the tree of an inode that the kernel has been told of.
func (f *Router) Tree(ino uint64) *posix.Tree {
	found, _ := f.trees.Load(ContainerOf(ino))
	t, _ := found.(*posix.Tree)
	return t
}

// Open returns a container's tree, which lasts as long as the name that it was found by.
func (f *Router) Open(ctx context.Context, container uint16, at Junction) (*posix.Tree, error) {
	return onceKnown(ctx, func() (*posix.Tree, error) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if t := f.live[container]; t != nil {
			return t, nil
		}
		if f.ctx.Err() != nil {
			return nil, session.ErrClosed
		}
		o := f.options
		o.Container, o.Kernel, o.Log = container, kernelcache.NewTracker(f.notifier), o.Log.With("container", f.path(container))
		t, err := posix.New(posix.Sessions(f.sessions), o)
		if err != nil {
			return nil, fmt.Errorf("opening container %d: %w", container, err)
		}
		f.live[container], f.junctions[container] = t, at
		f.trees.Store(container, t)
		if at != (Junction{}) {
			f.watchers.Go(func() { f.watch(container, at) })
		}
		return t, nil
	})
}

// watch closes a container's tree once its name has gone.
func (f *Router) watch(container uint16, at Junction) {
	for root := schema.Root(container); ; {
		select {
		case <-time.After(junctionCheck):
		case <-f.ctx.Done():
			return
		}
		ino, err := f.Tree(at.Dir).Child(f.ctx, at.Dir, at.Name)
		if err == nil && ino != root || errors.Is(err, session.ErrClosed) {
			break
		}
	}
	f.mu.Lock()
	t := f.live[container]
	delete(f.live, container)
	f.mu.Unlock()

	t.Kernel().Recall(schema.Everything)
	ctx, cancel := context.WithTimeout(f.ctx, posix.TakeoverWait)
	defer cancel()
	if err := t.Close(ctx); err != nil {
		f.options.Log.Debug("changes to a removed container were dropped", "container", container, "error", err)
	}
}

// Each works on every live tree at once, so that a container that is down delays no other.
func (f *Router) Each(work func(*posix.Tree) error) error {
	var workers sync.WaitGroup
	f.mu.Lock()
	errs := make([]error, len(f.live))
	i := 0
	for _, t := range f.live {
		err := &errs[i]
		workers.Go(func() { *err = work(t) })
		i++
	}
	f.mu.Unlock()
	workers.Wait()
	return errors.Join(errs...)
}

// Recall returns once the kernel trusts nothing that it has cached.
func (f *Router) Recall() {
	_ = f.Each(func(t *posix.Tree) error {
		t.Kernel().Recall(schema.Everything)
		return nil
	})
}

// Close commits every change and closes every session.
func (f *Router) Close(ctx context.Context) error {
	f.mu.Lock()
	f.stop()
	f.mu.Unlock()
	f.watchers.Wait()
	return f.Each(func(t *posix.Tree) error { return t.Close(ctx) })
}
