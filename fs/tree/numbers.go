package tree

import (
	"context"
	"syscall"
	"time"

	"votefs/fs/suite"
	"votefs/replica/session"
	"votefs/store/span"
)

// numbersPerRange is how many inode numbers a mount reserves at a time.
const numbersPerRange = 64 * suite.GroupInodes

func (t *Tree) makeRoot() {
	made := t.insist("create the root directory", func() error {
		err := t.session.Run(t.ctx, func(raw *session.Tx) error {
			tx := txn{raw, t, suite.At(time.Now())}
			if _, ok := tx.Get(suite.PrefixKey(suite.Root)); ok || tx.Missed() {
				return nil
			}
			root := tx.newInode(suite.Root, syscall.S_IFDIR|0o755, t.options.Owner)
			root.Parent = suite.Root
			tx.save(&root)
			return nil
		})
		if err != nil {
			return err
		}
		return t.session.Sync(t.ctx)
	})
	if made {
		t.isRooted.Store(true)
		close(t.rooted)
	}
}

// reserveNumbers keeps one range of inode numbers ready.
func (t *Tree) reserveNumbers() {
	for {
		var first uint64
		reserve := func() (err error) {
			first, err = t.reserveRange()
			return err
		}
		if !t.insist("reserve inode numbers", reserve) {
			return
		}
		select {
		case t.numbers <- first:
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *Tree) reserveRange() (first uint64, err error) {
	err = t.run(t.ctx, func(tx txn) error {
		tx.Lock(span.Key(suite.CounterKey))
		next, err := tx.count(suite.CounterKey)
		next = max(next, suite.GroupInodes)
		first = uint64(next)
		tx.Put(suite.CounterKey, session.Entry{Value: suite.EncodeCount(next + numbersPerRange)})
		return err
	})
	if err != nil {
		return 0, err
	}
	// No number is used before its reservation has committed, or a crash could issue it twice.
	if err := t.session.Sync(t.ctx); err != nil {
		return 0, err
	}
	// Once the cache knows that the range is ours and empty, creating a file in it takes no round trip.
	return first, t.run(t.ctx, func(tx txn) error {
		suites := suite.Inodes(first, first+numbersPerRange)
		tx.Lock(suites)
		tx.Scan(suites, 1)
		return nil
	})
}

// newNumber returns an inode number that has never been used.
func (t *Tree) newNumber(ctx context.Context) (uint64, error) {
	t.mu.Lock()
	if ino := t.nextNumber; ino < t.endNumber {
		t.nextNumber++
		t.mu.Unlock()
		return ino, nil
	}
	t.mu.Unlock()

	// Callers that find the range used up at the same moment each take a new one. There are numbers to spare.
	select {
	case first := <-t.numbers:
		t.mu.Lock()
		defer t.mu.Unlock()
		t.nextNumber, t.endNumber = first+1, first+numbersPerRange
		return first, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}
