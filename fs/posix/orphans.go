package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// A kernel can use a file that it has not opened, through a bind mount or an O_PATH descriptor, and tells nobody. So
// a file that loses its last name becomes an orphan. Every mount looks at the orphans, and holds those that its kernel
// still has. An orphan is destroyed once all have had time for that, and nobody holds it.

const (
	// reapEvery is how often a mount looks at the orphans. While there are none, its cache answers.
	reapEvery    = time.Second
	reapAfter    = 3 * reapEvery
	orphansBatch = 512
)

// orphan saves n without links, and records that it must be destroyed once nobody uses it.
func (tx txn) orphan(n *inode) {
	n.Links, n.OrphanSlot = 0, tx.tree.slot
	tx.save(n)
	tx.Put(schema.OrphanKey(n.OrphanSlot, n.Ino), session.Entry{Value: schema.EncodeBytes([]byte(tx.Owner()))})
}

// reap destroys the orphan recorded at key, unless some mount holds it.
func (t *Tree) reap(ctx context.Context, key string) (err error) {
	ino := schema.Number(key)
	for again := true; again && err == nil; {
		err = t.run(ctx, func(tx txn) error {
			again = false
			tx.Expendable()
			tx.Lock(span.Key(key))
			if _, ok := tx.Get(key); !ok || !tx.Claim(schema.OpenKey(ino)) {
				return nil
			}
			tx.Lock(schema.Whole(ino))
			n, err := tx.edit(ino)
			if err != nil && !errors.Is(err, syscall.ESTALE) {
				return err
			}
			if again = n.Blocks > maxClearBlocks; again {
				n.Size = 0
				_, err := tx.clearBlocks(&n, 0, schema.EndBlock)
				tx.save(&n)
				return err
			}
			tx.Clear(schema.Whole(ino))
			tx.Clear(span.Key(key))
			return nil
		})
	}
	return err
}

// eachOrphan visits the key and the maker of every orphan.
func (t *Tree) eachOrphan(visit func(key, maker string) error) error {
	for rest := schema.Orphans; ; {
		var records []session.Entry
		if err := t.run(t.ctx, func(tx txn) error {
			records = tx.Scan(rest, orphansBatch)
			return nil
		}); err != nil {
			return err
		}
		for _, record := range records {
			maker, err := schema.DecodeBytes(record.Value)
			if err != nil {
				return damaged(record.Key, err)
			}
			if err := visit(record.Key, string(maker)); err != nil {
				return err
			}
		}
		if len(records) < orphansBatch {
			return nil
		}
		rest.Lo = span.After(records[len(records)-1].Key)
	}
}

// holdOrphans keeps the orphans that this mount's kernel uses from being destroyed.
func (t *Tree) holdOrphans() {
	held := map[uint64]bool{}
	round := func() error {
		for ino := range held {
			if !t.kernel.InUse(ino) {
				delete(held, ino)
				t.session.Unhold(schema.OpenKey(ino))
			}
		}
		return t.eachOrphan(func(key, _ string) error {
			ino := schema.Number(key)
			if held[ino] || !t.kernel.InUse(ino) {
				return nil
			}
			err := t.run(t.ctx, func(tx txn) error {
				tx.Hold(schema.OpenKey(ino))
				return nil
			})
			if err == nil {
				held[ino] = true
			}
			return err
		})
	}
	for t.insist("keep removed files that are in use", round) && t.pause(reapEvery) {
	}
}

// reapOrphans destroys this mount's orphans, and those that dead mounts have left behind.
func (t *Tree) reapOrphans() {
	var firstSeen map[string]time.Time
	round := func() error {
		seen, ours := map[string]time.Time{}, map[string]bool{}
		err := t.eachOrphan(func(key, maker string) (err error) {
			if seen[key] = firstSeen[key]; seen[key].IsZero() {
				seen[key] = time.Now()
			}
			if time.Since(seen[key]) < reapAfter {
				return nil
			}
			if _, asked := ours[maker]; !asked {
				if ours[maker] = maker == t.session.Owner(); !ours[maker] {
					ours[maker], err = t.session.Dead(t.ctx, maker)
				}
			}
			if err != nil || !ours[maker] {
				return err
			}
			return t.reap(t.ctx, key)
		})
		if err == nil {
			firstSeen = seen
		}
		return err
	}
	for t.insist("destroy removed files", round) && t.pause(reapEvery) {
	}
}
