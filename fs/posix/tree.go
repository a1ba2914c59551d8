// Package posix carries out POSIX operations as transactions on suites. It leaves permission checks to the kernel,
// and reports what POSIX defines as a syscall.Errno.
package posix

import (
	"context"
	"errors"
	"hash/crc32"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidwall/btree"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/fs/shm"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
)

// TakeoverWait is a wait that outlasts a takeover, and the start of read-only service.
const TakeoverWait = 2*wire.LeaseTime + time.Second

// Owner is a user and a group.
type Owner struct{ Uid, Gid uint32 }

// ProcessOwner returns the user and group that this process runs as.
func ProcessOwner() Owner { return Owner{uint32(os.Geteuid()), uint32(os.Getegid())} }

// Sessions opens a session with a container, of which the root container is number 0. It fails if this node knows of
// none by that number.
type Sessions func(container uint16, o session.Options) (*session.Session, error)

// Options configure a Tree.
type Options struct {
	Node      string
	Container uint16
	Owner     Owner // of the root directory if there is none yet, and of lost+found
	Kernel    *kernelcache.Tracker
	Log       *slog.Logger
	Processes Processes // if nil, no caller is related to another
	Holders   *Holders  // if nil, the mount has no other tree
	Shared    Shared
	// ReadOnly leaves out the background work that only a writer needs. Stale implies it, and takes no locks.
	ReadOnly, Stale bool
}

// Tree is one mount's view of one container.
type Tree struct {
	options        Options
	session        *session.Session
	kernel         *kernelcache.Tracker
	root           uint64
	snapshotsSuite span.Range // of schema.SnapshotsDir, in which nothing may be written
	id             uint64     // random, so that no other mount has it, before or after
	slot           byte       // the same for every mount of this node, and probably not for another's

	ctx         context.Context // ends at Close
	stop        context.CancelFunc
	background  sync.WaitGroup
	rooted      chan struct{}              // closed once the root directory is known to exist
	madeLocks   atomic.Pointer[[]lockFile] // replaced under mu
	isRooted    atomic.Bool
	numbers     chan numbers    // the next range of inode numbers
	heldOrphans map[uint64]bool // holdOrphans owns it
	restored    *Saved          // between Restore and Resume
	startAt     time.Duration   // by clock.Boot; until then the kernel may trust what a crashed session gave it
	timesDue    wake.Notifier

	// mu guards the fields below, and those of each opened and locker that say so. It may be taken inside a transaction,
	// so nothing that holds it may call the session. Holders' mutexes may be taken under it.
	mu             sync.Mutex
	unused         numbers
	unsaved        []session.Change    // diverted, and not under lost+found yet
	untrack        map[uint64]func()   // by the number of each of those: frees its place in the shared tables
	unreported     map[uint64]shm.Slot // inodes whose next fsync fails
	lostInCrash    []shm.Slot          // one, if Sync has yet to say so
	suspended      bool                // the shared tables are the successor's now
	lockFileSlots  []shm.Slot
	opened         map[uint64]*opened
	lockers        btree.Map[uint64, *locker]
	losses         int // how many times all advisory locks have been lost
	waits          map[*LockRequest]schema.Wait
	lateTimes      map[uint64]lateTime // directories whose names changed at a time not stored yet
	sharing        map[uint64]sharing
	forgotAt       time.Time // when sharing was last emptied
	awaitedOrphans []string  // that a call over the quota last waited for
	awaitedSince   time.Time
}

// New opens a session and returns at once. Calls wait until the root directory exists.
func New(open Sessions, o Options) (*Tree, error) {
	t, err := newIdle(open, o, false)
	if err != nil {
		return nil, err
	}
	t.startBackground()
	return t, nil
}

func (t *Tree) startBackground() {
	if !t.isRooted.Load() {
		t.background.Go(t.findRoot)
	}
	if !t.options.Stale {
		t.background.Go(t.holdOrphans)
	}
	if !t.options.ReadOnly {
		t.background.Go(t.reserveNumbers)
		t.background.Go(t.reapOrphans)
		t.background.Go(t.storeLateTimes)
	}
}

// NewUnmounted returns a tree for work outside any mount. It shows nothing to a kernel and does no background work, and
// its transactions must see to a missing root themselves. owner gets what it creates.
func NewUnmounted(open Sessions, node string, container uint16, owner Owner) (*Tree, error) {
	t, err := newIdle(open, Options{
		Node: node, Container: container, Owner: owner, Kernel: kernelcache.NewTracker(nil), Log: slog.New(slog.DiscardHandler),
	}, false)
	if err == nil {
		t.isRooted.Store(true)
	}
	return t, err
}

// NewClosed returns a tree with no container behind it, in which every call fails.
func NewClosed(o Options) *Tree {
	t, _ := newIdle(func(uint16, session.Options) (*session.Session, error) { return session.Closed(), nil }, o, true)
	t.stop()
	return t
}

// newIdle returns a tree that does no background work.
func newIdle(open Sessions, o Options, paused bool) (_ *Tree, err error) {
	o.ReadOnly = o.ReadOnly || o.Stale
	if o.Holders == nil {
		o.Holders = &Holders{}
	}
	if o.Processes == nil {
		o.Processes = unrelated{}
	}
	t := &Tree{
		options:        o,
		kernel:         o.Kernel,
		root:           schema.Root(o.Container),
		snapshotsSuite: schema.Suite(schema.SnapshotsDir(o.Container)),
		id:             rand.Uint64() &^ schema.SharedBit,
		slot:           byte(crc32.ChecksumIEEE([]byte(o.Node))),
		rooted:         make(chan struct{}),
		numbers:        make(chan numbers),
		timesDue:       wake.NewNotifier(),
		heldOrphans:    map[uint64]bool{},
		untrack:        map[uint64]func(){},
		unreported:     map[uint64]shm.Slot{},
		opened:         map[uint64]*opened{},
		lateTimes:      map[uint64]lateTime{},
		waits:          map[*LockRequest]schema.Wait{},
		sharing:        map[uint64]sharing{},
	}
	t.ctx, t.stop = context.WithCancel(context.Background())
	t.session, err = open(o.Container, session.Options{
		Stale: o.Stale, Paused: paused, Pending: t.track, Grain: schema.Grain, Region: schema.Region, Recall: t.recall,
		Expiring: t.loseLocks, Diverting: t.failHandles, Divert: t.divert,
	})
	if err != nil {
		t.stop()
		return nil, err
	}
	return t, nil
}

// Close commits every change and closes the session.
func (t *Tree) Close(ctx context.Context) error {
	// What is pending may yet be diverted, and saving that needs the background work. Session.Close reports errors.
	_ = t.session.SyncNeeded(ctx)
	t.options.Holders.dependencyOf(t).await(ctx) // closing the session gives up its locks
	for t.hasUnsaved() && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	t.mu.Lock()
	t.stop()
	t.mu.Unlock()
	t.background.Wait()
	// Times are not worth a long wait for a write quorum.
	brief, cancel := context.WithTimeout(ctx, TakeoverWait)
	defer cancel()
	return errors.Join(t.flushAllTimes(brief), t.session.Close(ctx))
}

// Sync returns once every change so far has committed.
func (t *Tree) Sync(ctx context.Context) error {
	if err := t.flushAllTimes(ctx); err != nil {
		return err
	}
	if err := t.sync(ctx); err != nil || !t.reportCrash() {
		return err
	}
	return ErrLostInCrash
}

// Container returns the container's number.
func (t *Tree) Container() uint16 { return t.options.Container }

// Root returns the inode of the container's root directory.
func (t *Tree) Root() uint64 { return t.root }

// Session returns the session that the tree's transactions run in.
func (t *Tree) Session() *session.Session { return t.session }

// Kernel returns the record of what the kernel has cached from this container.
func (t *Tree) Kernel() *kernelcache.Tracker { return t.kernel }

func (t *Tree) recall(r span.Range) {
	t.recallLocks(r)
	t.kernel.Recall(r)
}

// pause waits for d, and reports false if the tree was closed first.
func (t *Tree) pause(d time.Duration) bool { return wake.Sleep(t.ctx, d) }

// retry repeats background work until it succeeds, and reports false if the tree was closed first.
func (t *Tree) retry(what string, work func() error) bool {
	for {
		err := work()
		switch {
		case err == nil:
			return true
		case t.ctx.Err() != nil:
			return false
		case errors.Is(err, session.ErrDiverted):
			continue
		}
		t.options.Log.Warn("cannot "+what+"; will try again", "error", err)
		if !t.pause(5 * time.Second) {
			return false
		}
	}
}

// spawnLocked starts background work, unless the tree is closed.
func (t *Tree) spawnLocked(work func()) {
	if t.ctx.Err() == nil {
		t.background.Go(work)
	}
}
