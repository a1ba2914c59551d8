package posix

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

const (
	// grace is how long a request waits for a lock whose descriptor is being closed, which the kernel reports only
	// after close has returned, and for another mount to take its turn.
	grace = 100 * time.Millisecond
	// AskEvery is how often a waiter should ask again, in case the holder has died.
	AskEvery = 500 * time.Millisecond
)

// LockRequest is one call's attempts to get a lock.
type LockRequest struct {
	schema.Lock
	Blocking bool

	// Changed is set by each attempt, and closed when another is worth making.
	Changed <-chan struct{}

	began     time.Time
	askedAt   time.Time // when it last asked for a reservation to be withdrawn
	yieldedTo string    // the session at the head of the queue, if nothing else is in its way
	yieldedAt time.Time
	published bool     // other mounts have been told that it waits; Tree.mu guards it
	dead      []string // sessions whose entries no longer count
}

func (r *LockRequest) inGrace() bool { return time.Since(r.began) < grace }

// obstacle returns what keeps the request from being granted. own is held on this mount, and others elsewhere.
func (r *LockRequest) obstacle(own, others schema.Locks) (schema.Lock, bool) {
	if l, ok := own.Find(r.Excludes); ok {
		return l, true
	}
	return others.Find(func(l schema.Lock) bool {
		return l.Kind == schema.Reserved || l.Kind != schema.Queued && r.Excludes(l)
	})
}

// place returns where the request's mount is in the queue of a table, which is at the end if it has not joined.
func (r *LockRequest) place(table schema.Locks) int {
	if i := slices.IndexFunc(table, func(l schema.Lock) bool { return l.Kind == schema.Queued && l.Session == r.Session }); i >= 0 {
		return i
	}
	return len(table)
}

// ahead returns a waiter that is to have its turn first. Without that, a mount that locks in a loop would win every time,
// being nearer. One that has not taken its turn within grace is passed over: it may have gone, or want other bytes.
func (r *LockRequest) ahead(table schema.Locks) schema.Lock {
	waiter, _ := table[:r.place(table)].Find(func(l schema.Lock) bool { return l.Kind == schema.Queued && l.Flock == r.Flock })
	if !r.Blocking || waiter.Session == r.yieldedTo && time.Since(r.yieldedAt) >= grace {
		return schema.Lock{}
	}
	return waiter
}

// Lock makes one attempt to take a lock, and returns EAGAIN if somebody holds one that excludes it.
func (f *File) Lock(ctx context.Context, r *LockRequest) error {
	if r.Flock && r.began.IsZero() && f.Err() == nil {
		// To convert a flock is to drop it and then ask afresh, so that two upgrades cannot deadlock.
		f.release(ctx, func(held schema.Locks) schema.Locks {
			return held.Without(func(l schema.Lock) bool { return l.Flock && l.Owner == r.Owner && l.Kind != r.Kind })
		})
	}
	obstacle, err := f.tryUntilDecided(ctx, r, f.acquire)
	if err != nil || obstacle.Kind == schema.Unlocked {
		return err
	}
	if r.Blocking && !r.Flock {
		err = f.wait(ctx, r)
	}
	return cmp.Or(err, error(syscall.EAGAIN))
}

// TestLock returns a lock that excludes want, or one of kind Unlocked. Its Pid is 0 if it is held on another mount.
func (f *File) TestLock(ctx context.Context, want schema.Lock) (schema.Lock, error) {
	r := &LockRequest{Lock: want}
	obstacle, err := f.tryUntilDecided(ctx, r, func(ctx context.Context, r *LockRequest, _ bool) (obstacle schema.Lock, err error) {
		err = f.tree.run(ctx, func(tx Txn) error {
			_, _, obstacle, err = f.examine(tx, r)
			return err
		})
		return obstacle, err
	})
	if obstacle.Session != r.Session {
		obstacle.Pid = 0
	}
	return obstacle, err
}

// An lockAttempt returns an obstacle of kind Unlocked if there is none. first says that the request has made none yet.
type lockAttempt func(ctx context.Context, r *LockRequest, first bool) (obstacle schema.Lock, err error)

// tryUntilDecided repeats an attempt until it meets no obstacle, or a lock that is really held by a live session.
func (f *File) tryUntilDecided(ctx context.Context, r *LockRequest, try lockAttempt) (schema.Lock, error) {
	t := f.tree
	for {
		t.mu.Lock()
		r.Changed = t.lockerOfLocked(f.opened).changed
		t.mu.Unlock()
		first := r.began.IsZero()
		if first {
			r.began = time.Now()
		}
		obstacle, err := try(ctx, r, first)
		if err != nil || obstacle.Kind == schema.Unlocked {
			return obstacle, err
		}
		if obstacle.Session != r.Session && obstacle.Kind != schema.Queued {
			dead, err := t.session.Dead(ctx, obstacle.Session)
			if err != nil {
				return obstacle, err
			}
			if dead {
				r.dead = append(r.dead, obstacle.Session)
				continue
			}
		}
		if obstacle.Kind != schema.Queued {
			r.yieldedTo = ""
		} else if r.yieldedTo != obstacle.Session {
			r.yieldedTo, r.yieldedAt = obstacle.Session, time.Now()
		}
		pause := AskEvery
		switch {
		case obstacle.Kind == schema.Queued:
			pause = grace - time.Since(r.yieldedAt)
		case obstacle.Closing && r.inGrace():
			pause = grace - time.Since(r.began)
		case obstacle.Kind != schema.Reserved:
			return obstacle, nil
		}
		select {
		case <-r.Changed:
		case <-time.After(pause):
		case <-ctx.Done():
			return obstacle, ctx.Err()
		}
	}
}

// examine returns the stored table, the entries in it of other live sessions, and the request's obstacle if any.
func (f *File) examine(tx Txn, r *LockRequest) (table, others schema.Locks, obstacle schema.Lock, err error) {
	if err := f.check(); err != nil {
		return nil, nil, obstacle, err
	}
	r.Session = tx.Owner()
	table, err = tx.lockTable(f.opened.ino)
	others = tx.others(table).Without(func(l schema.Lock) bool { return slices.Contains(r.dead, l.Session) })
	obstacle, _ = r.obstacle(tx.held(f.opened), others)
	if obstacle.Kind == schema.Unlocked || obstacle.Kind == schema.Shared {
		obstacle = cmp.Or(f.walIndexUser(r, others), obstacle)
	}
	if obstacle.Kind == schema.Reserved && time.Since(r.askedAt) >= AskEvery {
		// The recall asks its mount to withdraw it. If every attempt did this, waiters would wake each other for ever.
		tx.Lock(span.Key(schema.LocksKey(f.opened.ino)))
		tx.Then(func(time.Duration) { r.askedAt = time.Now() })
	}
	return table, others, obstacle, err
}

// walIndexByte is where each process that uses a SQLite database in WAL mode holds a read lock on the -shm file.
const walIndexByte = 128

// walIndexUser returns another mount's lock on a WAL index, as an exclusive one. The index is shared memory, which two
// kernels cannot share. SQLite takes this for a database that is busy, and rebuilds the index once it is alone.
func (f *File) walIndexUser(r *LockRequest, others schema.Locks) schema.Lock {
	if r.Flock || r.Start != walIndexByte || r.End != walIndexByte {
		return schema.Lock{}
	}
	user, found := others.Find(func(l schema.Lock) bool {
		return !l.Flock && l.Kind == schema.Shared && l.Start <= walIndexByte && walIndexByte <= l.End
	})
	if name, _ := f.tree.kernel.LastName(f.opened.ino); !found || !strings.HasSuffix(name, "-shm") {
		return schema.Lock{}
	}
	user.Kind = schema.Exclusive
	return user
}

func (f *File) acquire(ctx context.Context, r *LockRequest, first bool) (schema.Lock, error) {
	t, o, l := f.tree, f.opened, f.opened.locker
	if err := l.enter(ctx); err != nil {
		return schema.Lock{}, err
	}
	defer l.leave()
	if first {
		t.noteRequest(l)
	}
	for {
		var p lockPlan
		err := t.run(ctx, func(tx Txn) (err error) {
			p, err = f.plan(tx, r, first)
			return err
		})
		if err != nil || p.obstacle.Kind != schema.Unlocked {
			return p.obstacle, err
		}
		if !p.covered {
			l.reserved = false
			t.startPublisher(o)
			if err := t.sync(ctx); err != nil {
				t.republish(o.ino)
				if errors.Is(err, session.ErrDiverted) {
					continue
				}
				return schema.Lock{}, err
			}
			l.reserved = p.reserving
		}
		if f.grant(r, p) {
			return schema.Lock{}, nil
		}
		l.reserved = false
		t.republish(o.ino)
	}
}

// grant gives the lock to its requester, unless the mount has lost its locks since the plan was made.
func (f *File) grant(r *LockRequest, p lockPlan) bool {
	t, l := f.tree, f.opened.locker
	t.mu.Lock()
	defer t.mu.Unlock()
	if p.losses != t.losses {
		return false
	}
	t.setHeldLocked(l, l.held.Set(r.Lock))
	return true
}

// A lockPlan is what a transaction did about a request.
type lockPlan struct {
	obstacle  schema.Lock
	covered   bool // by a reservation that has committed; otherwise the table has been changed
	reserving bool
	losses    int // as Tree had them
}

func (f *File) plan(tx Txn, r *LockRequest, first bool) (p lockPlan, err error) {
	ino, l := f.opened.ino, f.opened.locker
	f.tree.mu.Lock()
	p.losses = f.tree.losses
	again := l.slice != nil && !l.slice.recalled
	f.tree.mu.Unlock()
	if first && !l.reserved {
		// The first attempt usually succeeds, so this saves an upgrade.
		tx.Lock(span.Key(schema.LocksKey(ino)))
	}
	table, others, obstacle, err := f.examine(tx, r)
	p.obstacle = obstacle
	if err != nil {
		return p, err
	}
	if obstacle.Kind == schema.Unlocked && !again && len(tx.held(f.opened)) == 0 {
		p.obstacle = r.ahead(table)
	}
	isQueued, place := func(l schema.Lock) bool { return l.Kind == schema.Queued }, r.place(table)
	if p.obstacle.Kind != schema.Unlocked {
		if r.Blocking && p.obstacle.Session != r.Session && place == len(table) && len(table) < schema.MaxLocks {
			turn := schema.Lock{Session: r.Session, Kind: schema.Queued, Flock: r.Flock}
			tx.setLockTable(ino, table, append(slices.Clone(table), turn))
		}
		return p, nil
	}
	held := tx.held(f.opened).Set(r.Lock)
	if len(held)+len(others) > schema.MaxLocks {
		return p, syscall.ENOLCK
	}
	reservation := schema.Lock{Session: r.Session, Kind: schema.Reserved}
	p.covered = l.reserved && slices.Contains(table, reservation)
	if p.covered {
		return p, nil
	}
	if !again {
		others = others.Without(func(l schema.Lock) bool { return isQueued(l) && slices.Contains(table[:place], l) })
	}
	if len(others.Without(isQueued)) == 0 {
		p.reserving = again
		tx.beginSlice(l)
	}
	if p.reserving {
		held = schema.Locks{reservation}
	}
	tx.setLockTable(ino, table, append(others, held...))
	return p, nil
}
