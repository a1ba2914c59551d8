// Package fsck checks and repairs the structure of a container while it is in use: names, links, parents and counts.
// It is the second half of a scrub. The first, replica/scrub, makes the copies' entries readable and equal.
//
// It finds suspects by reading without locks, and confirms each in a small transaction. What it has counted over a
// long read holds if the entry that guards the count is older than the read: an inode's prefix changes with its blocks
// and its names, and a directory's shares change with its subdirectories.
package fsck

import (
	"context"
	"errors"
	"fmt"
	"time"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	stepTimeout = 15 * time.Second // for one read or transaction
	retryPause  = 200 * time.Millisecond
	pageEntries = 1024
	// One repair can uncover another, so rounds are repeated until one repairs nothing.
	maxRounds = 8
)

var errNoQuorum = errors.New("it has no quorum")

// The kinds of Fault.
const (
	UnreadableRecord = "unreadable-record"
	LostAttributes   = "lost-attributes"
	LostBlocks       = "lost-blocks"
	DanglingName     = "dangling-name"
	Unreachable      = "unreachable"
	BlockCount       = "block-count"
	LinkCount        = "link-count"
	OrphanRecord     = "orphan-record"
	WrongName        = "wrong-name"
	WrongParent      = "wrong-parent"
)

// Fault is damage to the structure.
type Fault struct {
	Kind     string
	Ino      uint64
	Name     string // if the fault is in this name, of the directory Ino
	Detail   string
	Repaired bool
	Lost     bool // something is gone for good, repaired or not
}

// Options configure a Checker.
type Options struct {
	Node      string
	Container uint16
	Owner     posix.Owner  // of lost+found, and of inodes whose own is lost
	Safe      func() bool  // whether the entries can be trusted, so that repairing is safe
	Pause     func() error // is called between pages, and ends the scrub if it fails
	Found     func(Fault)
	Checked   func(records uint64)
}

// Checker checks and repairs the structure of one container. It is not safe for concurrent use.
type Checker struct {
	open    posix.Sessions
	options Options

	*round
	rounds     int
	unreadable bool // a record does not decode, and may be what seems to be missing
}

// A round is one session.
type round struct {
	tree      *posix.Tree
	since     uint64 // every read has reached this version
	repairs   int
	recounts  int // how many of the repairs were of counts of subdirectories
	lostFound uint64
	rooted    map[uint64]bool // some directories whose parents lead to the root
}

// New opens no session yet.
func New(open posix.Sessions, o Options) *Checker { return &Checker{open: open, options: o} }

// inRound runs work with a fresh session, whose cache holds none of the repairs so far.
func (c *Checker) inRound(ctx context.Context, work func() error) error {
	o := c.options
	t, err := posix.NewUnmounted(c.open, o.Node, o.Container, o.Owner)
	if err != nil {
		return err
	}
	defer func() {
		// Every repair has been waited for. This lets go of the locks, even after an interrupt.
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), posix.TakeoverWait)
		defer cancel()
		_ = t.Close(brief)
	}()
	c.round = &round{tree: t, rooted: map[uint64]bool{}}
	if err := withTimeout(ctx, func(ctx context.Context) (err error) {
		c.since, err = t.Session().Committed(ctx)
		return err
	}); err != nil {
		return err
	}
	return work()
}

func withTimeout(ctx context.Context, step func(context.Context) error) error {
	brief, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	err := step(brief)
	if err != nil && ctx.Err() == nil && brief.Err() != nil {
		return errNoQuorum
	}
	return err
}

// CheckAll checks the container.
func (c *Checker) CheckAll(ctx context.Context) error {
	for c.rounds = 0; c.rounds < maxRounds; c.rounds++ {
		if err := c.inRound(ctx, func() error { return c.checkLinks(ctx) }); err != nil || c.repairs == 0 {
			return err
		}
	}
	return fmt.Errorf("there was more to repair after %d rounds, so scrub it again", maxRounds)
}

// Refresh has every mount forget what it has cached of keys, which have been repaired below its locks.
func (c *Checker) Refresh(ctx context.Context, keys []string) error {
	return c.inRound(ctx, func() error {
		for _, key := range keys {
			if !wire.SessionKeys.Has(key) {
				continue
			}
			if err := c.commit(ctx, func(tx posix.Txn) error {
				tx.Lock(span.Key(key))
				return nil
			}); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c *Checker) commit(ctx context.Context, fn func(posix.Txn) error) error {
	return withTimeout(ctx, func(ctx context.Context) error {
		return posix.Repeat(ctx, func() error { return c.tree.Commit(ctx, fn) })
	})
}

// readUnlocked reads one page without locks.
func (c *Checker) readUnlocked(ctx context.Context, keys span.Range) (entries []session.Entry, next string, err error) {
	if err := c.options.Pause(); err != nil {
		return nil, "", err
	}
	err = withTimeout(ctx, func(ctx context.Context) error {
		for {
			entries, next, err = c.tree.Session().ScanUnlocked(ctx, keys, pageEntries)
			if err == nil || !wake.Sleep(ctx, retryPause) {
				return err
			}
		}
	})
	return entries, next, err
}

// each visits the entries of keys without locks, until visit fails.
func (c *Checker) each(ctx context.Context, keys span.Range, visit func(session.Entry) error) error {
	for !keys.Empty() {
		entries, next, err := c.readUnlocked(ctx, keys)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			if err := visit(entry); err != nil {
				return err
			}
		}
		keys.Lo = next
	}
	return nil
}

// A suspect is a fault that has been seen without locks.
type suspect struct {
	Fault
	holds  func(posix.Txn) bool
	repair func(posix.Txn) error
	remedy string // what repair does, for Detail
	adopts bool   // repair needs lost+found
}

// resolve reports and repairs a fault, if it is real.
func (c *Checker) resolve(ctx context.Context, x suspect) error {
	var holds bool
	attempt := func(repair bool) error {
		return c.commit(ctx, func(tx posix.Txn) error {
			holds = x.holds(tx)
			if holds && repair {
				return x.repair(tx)
			}
			return nil
		})
	}
	if err := attempt(false); err != nil || !holds {
		return err
	}
	if x.repair == nil {
		c.leave(x.Fault)
		return nil
	}
	if c.unreadable || !c.options.Safe() {
		x.Detail += "; it is left alone until every copy can be read and they agree"
		c.leave(x.Fault)
		return nil
	}
	if x.adopts {
		if err := c.findLostFound(ctx); err != nil {
			return err
		}
	}
	if err := attempt(true); err != nil || !holds {
		return err
	}
	c.repairs++
	x.Repaired, x.Detail = true, x.Detail+"; "+x.remedy
	c.options.Found(x.Fault)
	return nil
}

// leave reports a fault that stays, and that later rounds will therefore meet again.
func (c *Checker) leave(f Fault) {
	if c.rounds == 0 {
		c.options.Found(f)
	}
}

func (c *Checker) findLostFound(ctx context.Context) error {
	if c.lostFound != 0 {
		return nil
	}
	return withTimeout(ctx, func(ctx context.Context) (err error) {
		c.lostFound, err = c.tree.LostFound(ctx)
		return err
	})
}

// unchanged returns a check that an inode has been as it is since before the round's first read.
func (c *Checker) unchanged(ino uint64) func(posix.Txn) bool {
	return func(tx posix.Txn) bool {
		_, err := tx.Inode(ino)
		return err == nil && !tx.WrittenSince(span.Key(schema.PrefixKey(ino)), 1, c.since)
	}
}

// editInode returns a repair that changes an inode's prefix.
func editInode(ino uint64, change func(posix.Txn, *posix.Inode) error) func(posix.Txn) error {
	return func(tx posix.Txn) error {
		n, err := tx.Edit(ino)
		if err == nil {
			err = change(tx, &n)
		}
		tx.Save(&n)
		return err
	}
}

// Subject returns the inode that a key belongs to, or 0, and the name in it if the key is that of a name.
func Subject(key string) (inode uint64, name string) {
	if past, ok := wire.DecodePast(&record.Entry{Key: key, Value: []byte{0}}); ok {
		key = past.Key
	}
	if !schema.Everything.Has(key) {
		return 0, ""
	}
	if schema.IsName(key) {
		name = schema.Name(key)
	}
	return schema.Inode(key), name
}
