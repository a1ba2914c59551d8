// Package session is a mount's side of a container. It caches leased locks and the entries under
// them, runs transactions against that cache, and ships them to the coordinator in order, in the
// background. A session that works alone makes no round trip per transaction.
//
// A transaction goes through run.go, queue.go and stream.go. Locks are in locks.go and recall.go, and what follows a
// cut-off in recovery.go and review.go. Together with the coordinator's lock table this is weighted voting 4.2 to 4.5,
// with the cache as a weak representative (4.1).
package session

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

var (
	// ErrClosed says that the session has been closed.
	ErrClosed = errors.New("the session is closed")
	// ErrNoSpace says that a transaction's payloads do not fit on a write quorum.
	ErrNoSpace = errors.New("no space is left in the container")
	// ErrDiverted says that a transaction was given up, because the session lost its locks and
	// another changed what that transaction, or an earlier one, had read.
	ErrDiverted = errors.New("changes were diverted after this node was cut off")
	// ErrReadOnly says that a transaction would write, and there is only a read quorum or the
	// session is stale.
	ErrReadOnly = errors.New("the container is read-only")
	// ErrGone says that a payload has been replaced since its entry was read, or that no copy
	// which has it can be reached. The caller should read the entry again.
	ErrGone = errors.New("no copy that answers has the data")
)

// Options adapt a session to what is built on it. All may be left out.
type Options struct {
	// Stale makes a session that takes no locks and reads whatever the nearest copy has.
	Stale bool
	// Paused makes a session that does nothing until Start.
	Paused bool
	// CacheBytes is about how much it keeps of what it has read.
	CacheBytes int
	// Grain maps the keys that a transaction touches to the range that it must lock, and to a wider
	// one that is worth locking and reading if nobody else cares. It must be pure and fast.
	Grain func(keys span.Range) (need, want span.Range)
	// Region maps a range that Grain wants to the much wider one that is worth a read lock while the
	// session is walking the container. It must be pure and fast.
	Region func(want span.Range) span.Range
	// Recall is called once r is no longer usable and before its lock goes to another session. It
	// returns when whatever was cached from r is gone. Calls may overlap.
	Recall func(r span.Range)
	// Pending is called, under the session's mutex, with the note of each transaction that joins the queue. What it
	// returns, if anything, is called likewise once that has committed or been diverted.
	Pending func(note any) (settled func())
	// Expiring is called, under the session's mutex, before work resumes after its lock term has ended.
	Expiring func()
	// Diverting is called, under the session's mutex, at the moment when a transaction is diverted.
	Diverting func(Change)
	// Divert is called with the diverted transactions, in order, once work has resumed. It may call
	// Run and Sync. A Sync that was waiting for one of them returns after it does.
	Divert func([]Change)
	// Broken is called after Divert, whenever the session has lost its locks and resumed. Its holds
	// have been taken again. If expired, Owner has changed.
	Broken func(expired bool)
}

// Session is safe for concurrent use. Its parts each keep one kind of state, and neither lock nor wait: Session
// does both for them.
type Session struct {
	node     wire.LocalNode
	reader   *suite.Reader
	finder   finder
	options  Options
	view     *view // nil unless it is one
	ctx      context.Context
	cancel   context.CancelCauseFunc
	workers  sync.WaitGroup
	payloads payloadNamer
	runs     atomic.Uint64 // transactions since the last renewal

	// mu guards all below, and each stream's changing fields. Transactions, their Then functions, Options.Expiring and
	// Options.Diverting run under it, so they must not block or call the session. The network and Options.Recall are
	// never called under it: a method named Locked that needs them, or that waits, releases it meanwhile.
	mu      sync.Mutex
	changed wake.Signal

	id       identity
	lease    lease
	locks    lockCache
	cache    cache
	ahead    readAhead
	queue    queue
	recovery recovery
	survey   survey

	stream                *stream       // nil until welcomed
	left                  bool          // it has said goodbye
	point                 *record.Point // reads need this, the latest of all grant points and own commits
	totalBytes, freeBytes uint64
}

// New opens a session, which finds its coordinator in the background. Of all sessions with one name,
// only that with the highest instance is served.
func New(node wire.LocalNode, reader *suite.Reader, name string, instance uint64, options Options) *Session {
	if options.Grain == nil {
		options.Grain = func(keys span.Range) (need, want span.Range) { return keys, keys }
	}
	options.CacheBytes = cmp.Or(options.CacheBytes, defaultCacheBytes)
	s := &Session{
		node: node, reader: reader, options: options,
		id: identity{name: name, instance: instance, generation: 1}, lease: lease{now: node.Now, opened: node.Now()},
	}
	s.finder = finder{node, s.commitPoint}
	_, _ = rand.Read(s.payloads.prefix[:]) // never fails
	s.queue.payloads = map[string][]byte{}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	if !options.Paused {
		s.Start(0)
	}
	return s
}

// Closed returns a session that has ended without ever having had a container.
func Closed() *Session {
	s := New(wire.LocalNode{Now: clock.Boot, FirstLevel: func() bool { return true }}, nil, "", 0, Options{Paused: true})
	s.Abandon()
	return s
}

// waitLocked is Signal.Until for this session, and ends too when the session does.
func (s *Session) waitLocked(ctx context.Context, ready func() bool) error {
	if err := s.changed.Until(ctx, &s.mu, func() bool { return s.ctx.Err() != nil || ready() }); err != nil {
		return err
	}
	return context.Cause(s.ctx)
}

func (s *Session) commitPoint() *record.Point {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.point
}

// Space returns the size of the container and the room left in it, as last heard.
func (s *Session) Space() (totalBytes, freeBytes uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.totalBytes, s.freeBytes
}

// Close commits what is pending and gives up all locks. If ctx ends first, what is pending is lost.
func (s *Session) Close(ctx context.Context) error {
	err := s.SyncNeeded(ctx)
	if err == nil || errors.Is(err, ErrDiverted) {
		s.sayGoodbye(ctx)
	}
	s.Abandon()
	return err
}

// sayGoodbye tells the coordinator, if there is one, so that nobody need wait for the lease to run out.
func (s *Session) sayGoodbye(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, wire.LeaseTime)
	defer cancel()
	if err := s.Sync(ctx); err != nil && !errors.Is(err, ErrDiverted) {
		return // only expendable transactions are lost
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if st := s.stream; st != nil {
		s.left, s.lease.until = true, 0
		st.out.Put(&wire.Frame{Bye: true})
		_ = s.waitLocked(ctx, func() bool { return s.stream != st }) // or else the lease runs out
	}
}

// AfterEnd has f called once the session has ended.
func (s *Session) AfterEnd(f func()) { context.AfterFunc(s.ctx, f) }

// Abandon ends the session at once, as the death of its node would.
func (s *Session) Abandon() {
	s.mu.Lock()
	s.endLocked()
	s.mu.Unlock()
	s.workers.Wait()
}

func (s *Session) endLocked() {
	s.cancel(ErrClosed)
	s.lease.until = 0
	s.changed.Broadcast()
}
