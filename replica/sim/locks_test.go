package sim

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"votefs/fs/schema"
)

const (
	// lockName is the file or directory that is the lock, or that is locked.
	lockName = "lock"
	// lockTimeout is how long an advisory lock outlasts its holder's being cut off. Programs take a lock
	// file for stale after as long.
	lockTimeout = 10 * time.Second
)

// A mutex is one of the ways in which programs keep each other out.
type mutex interface {
	// acquire waits for the lock in dir. It may be shared if the program only reads.
	acquire(p *program, dir uint64, reads bool) (release func(), err error)
}

// advisory is flock or fcntl.
type advisory struct{ flock bool }

func (a advisory) acquire(p *program, dir uint64, reads bool) (func(), error) {
	d, err := p.open(dir, lockName, syscall.O_CREAT)
	if err != nil {
		return nil, err
	}
	kind, block := schema.Exclusive, p.dice.chance(0.5)
	if reads {
		kind = schema.Shared
	}
	err = d.lock(d.request(kind, a.flock), block)
	for errors.Is(err, syscall.EAGAIN) && p.pause(time.Second) {
		err = d.lock(d.request(kind, a.flock), block)
	}
	release := func() {
		if p.dice.chance(0.5) {
			d.file.Unlock(p, d.request(schema.Unlocked, a.flock))
		}
		_ = d.close() // nothing was written through it
	}
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

// lockFile is a file made with O_EXCL, or a directory. Waiters remove one that is stale.
//
// Real programs guess that from its age or from the pid in it, and two of them can race to remove it.
// Such mistakes corrupt data on a local disk as well, so these programs are spared them: they know who
// made each lock, and take turns at breaking.
type lockFile struct {
	isDir    bool
	timesOut bool // a lock is stale even if its holder is only cut off

	mu       sync.Mutex        // guards the rest
	makers   map[uint64]*maker // by the lock's inode
	breaking bool
	raced    bool // a lock was being broken when its holder came back, so that anything may follow
}

type maker struct {
	p    *program
	done bool // it has tried to remove its lock
}

func (l *lockFile) acquire(p *program, dir uint64, _ bool) (func(), error) {
	ino, err := l.make(p, dir)
	for errors.Is(err, syscall.EEXIST) && p.pause(time.Second) {
		l.breakIfStale(p, dir)
		ino, err = l.make(p, dir)
	}
	m := &maker{p: p, done: err != nil}
	l.with(func() { l.makers[ino] = m })
	return func() {
		_ = l.remove(p, dir) // if it stays, it is stale
		l.with(func() { m.done = true })
	}, err
}

func (l *lockFile) with(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

func (l *lockFile) make(p *program, dir uint64) (uint64, error) {
	if l.isDir {
		if _, err := p.lookup(dir, lockName); err == nil {
			return 0, syscall.EEXIST
		}
		return p.mkdir(dir, lockName)
	}
	d, err := p.open(dir, lockName, syscall.O_CREAT|syscall.O_EXCL)
	if err != nil {
		return 0, err
	}
	return d.ino, d.close()
}

func (l *lockFile) remove(p *program, dir uint64) error {
	if l.isDir {
		return p.tree.Rmdir(p, dir, lockName)
	}
	return p.tree.Unlink(p, dir, lockName)
}

func (l *lockFile) breakIfStale(p *program, dir uint64) {
	if holder, _ := l.staleHolder(p, dir); holder == nil {
		return
	}
	busy := false
	l.with(func() { busy, l.breaking = l.breaking, true })
	if busy {
		return
	}
	defer l.with(func() { l.breaking = false })
	holder, cutOffSince := l.staleHolder(p, dir)
	if holder == nil {
		return
	}
	c := p.node.c
	c.story.tell("%v breaks the lock of %v in directory %d", p, holder, dir)
	err := errors.Join(l.remove(p, dir), p.syncDir(dir))
	c.history.marks.note("stale lock broken", err == nil)
	if !cutOffSince.IsZero() {
		inTime := err == nil && c.net.apartSince(p.node.name, holder.node.name).Equal(cutOffSince)
		c.history.marks.note("lock taken from a holder that is cut off", inTime)
		l.with(func() { l.raced = l.raced || !inTime })
	}
}

// staleHolder returns who made the lock, if it is stale, and since when if only for being cut off.
func (l *lockFile) staleHolder(p *program, dir uint64) (holder *program, cutOffSince time.Time) {
	ino, err := p.lookup(dir, lockName)
	l.mu.Lock()
	defer l.mu.Unlock()
	m := l.makers[ino]
	switch {
	case err != nil || m == nil:
		return nil, time.Time{}
	case m.p.alive.Err() != nil, m.done && m.p.tree == p.tree:
		return m.p, time.Time{}
	}
	since := p.node.c.net.apartSince(p.node.name, m.p.node.name)
	if l.timesOut && !since.IsZero() && time.Since(since) > lockTimeout {
		return m.p, since
	}
	return nil, time.Time{}
}
