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
func (tx Txn) orphan(n *Inode) {
	n.Links, n.OrphanSlot = 0, tx.tree.slot
	tx.Save(n)
	tx.Put(schema.OrphanKey(n.OrphanSlot, n.Ino), session.Entry{Value: schema.EncodeBytes([]byte(tx.Owner()))})
}

// reap destroys the orphan recorded at key, unless some mount holds it.
func (t *Tree) reap(ctx context.Context, key string) (err error) {
	ino := schema.Number(key)
	for again := true; again && err == nil; {
		err = t.run(ctx, func(tx Txn) error {
			again = false
			tx.Expendable()
			tx.Lock(span.Key(key))
			if _, ok := tx.Get(key); !ok || !tx.Claim(schema.OpenKey(ino)) {
				return nil
			}
			tx.Lock(schema.Suite(ino))
			n, err := tx.Edit(ino)
			if err != nil && !errors.Is(err, syscall.ESTALE) {
				return err
			}
			again = n.Blocks > maxClearBlocks
			if again {
				n.Size = 0
				_, err := tx.clearBlocks(&n, 0, schema.EndBlock)
				tx.Save(&n)
				return err
			}
			tx.Clear(schema.Suite(ino))
			tx.Clearing(n.Blocks)
			tx.droppingXattrs(n.XattrsBytes)
			tx.recount(&n, 0, 0)
			tx.Clear(span.Key(key))
			return nil
		})
	}
	return err
}

// eachOrphan visits the key and the creator of every orphan.
func (t *Tree) eachOrphan(visit func(key, creator string) error) error {
	for rest := schema.Orphans; ; {
		var records []session.Entry
		if err := t.run(t.ctx, func(tx Txn) error {
			records = tx.Scan(rest, orphansBatch)
			return nil
		}); err != nil {
			return err
		}
		for _, record := range records {
			creator, err := schema.DecodeBytes(record.Value)
			if err != nil {
				return damaged(record.Key, err)
			}
			if err := visit(record.Key, string(creator)); err != nil {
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
	held := t.heldOrphans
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
			err := t.run(t.ctx, func(tx Txn) error {
				tx.Hold(schema.OpenKey(ino))
				return nil
			})
			if err == nil {
				held[ino] = true
			}
			return err
		})
	}
	for t.retry("keep removed files that are in use", round) && t.pause(reapEvery) {
	}
}

// reapOrphans destroys this mount's orphans, and those that dead mounts have left behind.
func (t *Tree) reapOrphans() {
	var firstSeen map[string]time.Time
	round := func() error {
		seen, ours := map[string]time.Time{}, map[string]bool{}
		err := t.eachOrphan(func(key, creator string) (err error) {
			seen[key] = firstSeen[key]
			if seen[key].IsZero() {
				seen[key] = time.Now()
			}
			if time.Since(seen[key]) < reapAfter {
				return nil
			}
			if _, asked := ours[creator]; !asked {
				ours[creator] = creator == t.session.Owner()
				if !ours[creator] {
					ours[creator], err = t.session.Dead(t.ctx, creator)
				}
			}
			if err != nil || !ours[creator] {
				return err
			}
			return t.reap(t.ctx, key)
		})
		if err == nil {
			firstSeen = seen
		}
		return err
	}
	for t.retry("destroy removed files", round) && t.pause(reapEvery) {
	}
}
