package posix

import (
	"context"
	"errors"
	"syscall"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// numbersPerRange is how many inode numbers a mount reserves at a time.
const numbersPerRange = 64 * schema.GroupInodes

// A recovery may go back to a counter that has forgotten reservations, while kernels and backups remember the
// numbers. So each era's numbers start far above the last one's.
const (
	eraShift = 36
	lastEra  = schema.MaxInodes>>eraShift - 1
)

var errNumberVoid = errors.New("the inode number is no longer reserved")

// numbers is a range of reserved inode numbers. It lapses when the session expires, and so gets a new identity,
// because the container may have been recovered from a copy that never saw the reservation.
type numbers struct {
	next, end uint64
	owner     string
}

// reserveNumbers keeps one range of inode numbers ready.
func (t *Tree) reserveNumbers() {
	for {
		var r numbers
		reserve := func() (err error) {
			r, err = t.reserveRange()
			return err
		}
		if !t.retry("reserve inode numbers", reserve) {
			return
		}
		select {
		case t.numbers <- r:
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *Tree) reserveRange() (r numbers, err error) {
	err = t.run(t.ctx, func(tx Txn) error {
		tx.Expendable()
		tx.Lock(span.Key(schema.CounterKey))
		count, err := tx.count(schema.CounterKey)
		count = max(count, schema.GroupInodes, int64(min(tx.Era(), lastEra))<<eraShift)
		if count+2*numbersPerRange > schema.MaxInodes {
			return syscall.ENOSPC
		}
		first := schema.Numbered(t.options.Container, uint64(count))
		r = numbers{first, first + numbersPerRange, tx.Owner()}
		tx.Put(schema.CounterKey, session.Entry{Value: schema.EncodeCount(count + numbersPerRange)})
		return err
	})
	if err != nil {
		return r, err
	}
	// No number is used before its reservation has committed, or a crash could issue it twice.
	if err := t.session.Sync(t.ctx); err != nil {
		return r, err
	}
	// Once the cache knows that the range is ours and empty, creating a file in it takes no round trip.
	return r, t.run(t.ctx, func(tx Txn) error {
		suites := schema.Inodes(r.next, r.end)
		tx.Lock(suites)
		tx.Scan(suites, 1)
		return nil
	})
}

// newNumber returns an inode number that has never been used, and the session that reserved it.
func (t *Tree) newNumber(ctx context.Context) (ino uint64, owner string, err error) {
	if t.options.ReadOnly {
		return 0, "", session.ErrReadOnly
	}
	t.mu.Lock()
	if r := t.unused; r.next < r.end {
		t.unused.next++
		t.mu.Unlock()
		return r.next, r.owner, nil
	}
	t.mu.Unlock()

	// Callers that find the range used up at the same moment each take a new one. There are numbers to spare.
	select {
	case r := <-t.numbers:
		t.mu.Lock()
		defer t.mu.Unlock()
		t.unused = numbers{r.next + 1, r.end, r.owner}
		return r.next, r.owner, nil
	case <-ctx.Done():
		return 0, "", t.explain(ctx.Err())
	case <-t.ctx.Done():
		return 0, "", session.ErrClosed
	}
}

// runNew is run for a transaction that creates an inode. It chooses the number and locks the inode's body.
func (t *Tree) runNew(ctx context.Context, fn func(tx Txn, ino uint64) error) (uint64, error) {
	if err := t.checkRoom(0); err != nil {
		return 0, err
	}
	for {
		ino, owner, err := t.newNumber(ctx)
		if err != nil {
			return 0, err
		}
		err = t.run(ctx, func(tx Txn) error {
			tx.Lock(schema.Body(ino))
			tx.Keep(schema.Inodes(ino+1, ino+schema.GroupInodes)) // or they would go along with the files before them
			// After a recovery, another mount's replayed transactions can bring back numbers that the counter has
			// forgotten. Looking also diverts this one, if it is replayed onto a number that has been issued again.
			if _, taken := tx.Get(schema.PrefixKey(ino)); taken || tx.Owner() != owner {
				return errNumberVoid
			}
			return fn(tx, ino)
		})
		if !errors.Is(err, errNumberVoid) {
			return ino, err
		}
		t.mu.Lock()
		if t.unused.owner == owner {
			t.unused = numbers{}
		}
		t.mu.Unlock()
	}
}
