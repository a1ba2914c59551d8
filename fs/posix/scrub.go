package posix

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"votefs/fs/kernelcache"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
)

// A scrub finds suspects by reading without locks, and confirms each in a small transaction. What it has
// counted over a long read holds if the entry that guards the count is older than the read: an inode's prefix
// changes with its blocks and its names, and a directory's shares change with its subdirectories.

const (
	scrubTimeout = 15 * time.Second // for one read or transaction
	scrubPage    = 1024
	// One repair can uncover another, so rounds are repeated until one repairs nothing.
	maxScrubRounds = 8
)

var errScrubTimeout = errors.New("it has no quorum")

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

// ScrubOptions configure a Scrubber.
type ScrubOptions struct {
	Node      string
	Container uint16
	Owner     Owner        // of lost+found, and of inodes whose own is lost
	Safe      func() bool  // whether the entries can be trusted, so that repairing is safe
	Pause     func() error // is called between pages, and ends the scrub if it fails
	Found     func(Fault)
	Checked   func(records uint64)
}

// Checker checks and repairs the structure of one container. It is not safe for concurrent use.
type Checker struct {
	open    Sessions
	options ScrubOptions

	*round
	rounds     int
	unreadable bool // a record does not decode, and may be what seems to be missing
}

// A round is one session.
type round struct {
	tree      *Tree
	since     uint64 // every read has reached this version
	repairs   int
	recounts  int // how many of the repairs were of counts of subdirectories
	lostFound uint64
	rooted    map[uint64]bool // some directories whose parents lead to the root
}

// New2 opens no session yet.
func New2(open Sessions, o ScrubOptions) *Checker { return &Checker{open: open, options: o} }

// inRound runs work with a fresh session, whose cache holds none of the repairs so far.
func (s *Checker) inRound(ctx context.Context, work func() error) error {
	o := s.options
	t, err := newIdle(s.open, Options{
		Node: o.Node, Container: o.Container, Owner: o.Owner, Kernel: kernelcache.NewTracker(nil), Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return err
	}
	t.isRooted.Store(true)
	defer func() {
		// Every repair has been waited for. This lets go of the locks, even after an interrupt.
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), TakeoverWait)
		defer cancel()
		_ = t.Close(brief)
	}()
	s.round = &round{tree: t, rooted: map[uint64]bool{}}
	if err := withTimeout(ctx, func(ctx context.Context) (err error) {
		s.since, err = t.session.Committed(ctx)
		return err
	}); err != nil {
		return err
	}
	return work()
}

func withTimeout(ctx context.Context, step func(context.Context) error) error {
	brief, cancel := context.WithTimeout(ctx, scrubTimeout)
	defer cancel()
	err := step(brief)
	if err != nil && ctx.Err() == nil && brief.Err() != nil {
		return errScrubTimeout
	}
	return err
}

// CheckAll checks the container.
func (s *Checker) CheckAll(ctx context.Context) error {
	for s.rounds = 0; s.rounds < maxScrubRounds; s.rounds++ {
		if err := s.inRound(ctx, func() error { return s.checkLinks(ctx) }); err != nil || s.repairs == 0 {
			return err
		}
	}
	return fmt.Errorf("there was more to repair after %d rounds, so scrub it again", maxScrubRounds)
}

// Refresh has every mount forget what it has cached of keys, which have been repaired below its locks.
func (s *Checker) Refresh(ctx context.Context, keys []string) error {
	return s.inRound(ctx, func() error {
		for _, key := range keys {
			if !wire.SessionKeys.Has(key) {
				continue
			}
			if err := s.commit(ctx, func(tx Txn) error {
				tx.Lock(span.Key(key))
				return nil
			}); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Checker) commit(ctx context.Context, fn func(Txn) error) error {
	return withTimeout(ctx, func(ctx context.Context) error {
		return repeat(ctx, func() error { return s.tree.Commit(ctx, fn) })
	})
}

// readUnlocked reads one page without locks.
func (s *Checker) readUnlocked(ctx context.Context, keys span.Range) (entries []session.Entry, next string, err error) {
	if err := s.options.Pause(); err != nil {
		return nil, "", err
	}
	err = withTimeout(ctx, func(ctx context.Context) error {
		for {
			entries, next, err = s.tree.session.Glance(ctx, keys, scrubPage)
			if err == nil || ctx.Err() != nil || !s.tree.pause(rootPoll) {
				return err
			}
		}
	})
	return entries, next, err
}

// each visits the entries of keys without locks, until visit fails.
func (s *Checker) each(ctx context.Context, keys span.Range, visit func(session.Entry) error) error {
	for !keys.Empty() {
		entries, next, err := s.readUnlocked(ctx, keys)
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
	holds  func(Txn) bool
	repair func(Txn) error
	remedy string // what repair does, for Detail
	adopts bool   // repair needs lost+found
}

// resolve reports and repairs a fault, if it is real.
func (s *Checker) resolve(ctx context.Context, x suspect) error {
	var holds bool
	attempt := func(repair bool) error {
		return s.commit(ctx, func(tx Txn) error {
			if holds = x.holds(tx); holds && repair {
				return x.repair(tx)
			}
			return nil
		})
	}
	if err := attempt(false); err != nil || !holds {
		return err
	}
	if x.repair == nil {
		s.leave(x.Fault)
		return nil
	}
	if s.unreadable || !s.options.Safe() {
		x.Detail += "; it is left alone until every copy can be read and they agree"
		s.leave(x.Fault)
		return nil
	}
	if x.adopts {
		if err := s.findLostFound(ctx); err != nil {
			return err
		}
	}
	if err := attempt(true); err != nil || !holds {
		return err
	}
	s.repairs++
	x.Repaired, x.Detail = true, x.Detail+"; "+x.remedy
	s.options.Found(x.Fault)
	return nil
}

// leave reports a fault that stays, and that later rounds will therefore meet again.
func (s *Checker) leave(f Fault) {
	if s.rounds == 0 {
		s.options.Found(f)
	}
}

func (s *Checker) findLostFound(ctx context.Context) error {
	if s.lostFound != 0 {
		return nil
	}
	s.tree.background.Go(s.tree.reserveNumbers)
	return withTimeout(ctx, func(ctx context.Context) (err error) {
		s.lostFound, _, err = s.tree.openLostFound(ctx, Spec{Owner: s.options.Owner, Mode: rootMode &^ 0o077})
		return err
	})
}

// unchanged returns a check that an inode has been as it is since before the round's first read.
func (s *Checker) unchanged(ino uint64) func(Txn) bool {
	return func(tx Txn) bool {
		_, err := tx.Inode(ino)
		return err == nil && !tx.WrittenSince(span.Key(schema.PrefixKey(ino)), 1, s.since)
	}
}

// editInode returns a repair that changes an inode's prefix.
func editInode(ino uint64, change func(Txn, *Inode) error) func(Txn) error {
	return func(tx Txn) error {
		n, err := tx.Edit(ino)
		if err == nil {
			err = change(tx, &n)
		}
		tx.Save(&n)
		return err
	}
}
