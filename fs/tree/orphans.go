package tree

import (
	"context"
	"errors"
	"syscall"
	"time"

	"votefs/fs/suite"
	"votefs/replica/session"
	"votefs/store/span"
)

const (
	// reapEvery is how often a mount looks at the orphans. While there are none, its cache answers.
	reapEvery    = 3 * time.Second
	orphansBatch = 64
)

// orphan saves n without links, and records that it must be destroyed once nobody has it open.
func (tx txn) orphan(n *inode) {
	t, ino := tx.tree, n.Ino
	n.Links, n.OrphanSlot = 0, t.slot
	tx.save(n)
	tx.Put(suite.OrphanKey(t.slot, ino), session.Entry{Value: suite.EncodeBytes([]byte(tx.Owner()))})
	tx.Then(func(time.Duration) {
		t.mu.Lock()
		defer t.mu.Unlock()
		if o := t.opened[ino]; o != nil {
			o.orphan = true
		}
	})
}

// reap destroys the orphan recorded at key, unless it is open somewhere.
func (t *Tree) reap(ctx context.Context, key string) (reaped bool, err error) {
	ino := suite.Number(key)
	for again := true; again && err == nil; {
		err = t.run(ctx, func(tx txn) error {
			again, reaped = false, false
			if _, ok := tx.Get(key); !ok || !tx.Claim(suite.OpenKey(ino)) {
				return nil
			}
			tx.Lock(suite.Whole(ino))
			n, err := tx.edit(ino)
			if err != nil && !errors.Is(err, syscall.ESTALE) {
				return err
			}
			if again = n.Blocks > maxClearBlocks; again {
				n.Size = 0
				_, err := tx.clearBlocks(&n, 0, suite.EndBlock)
				tx.save(&n)
				return err
			}
			tx.Clear(suite.Whole(ino))
			tx.Clear(span.Key(key))
			reaped = true
			return nil
		})
	}
	return reaped, err
}

// reapOrphans destroys what was open on another mount when it lost its name, and what dead mounts left behind.
func (t *Tree) reapOrphans() {
	rest := suite.Orphans
	for {
		var hurry bool
		round := func() (err error) {
			rest, hurry, err = t.reapBatch(rest)
			return err
		}
		if !t.insist("destroy removed files", round) {
			return
		}
		if hurry {
			continue
		}
		select {
		case <-t.reapNow:
		case <-time.After(reapEvery):
		case <-t.ctx.Done():
			return
		}
	}
}

// reapBatch tries the first orphans in r. It returns where to go on, and whether that is worth doing at once.
func (t *Tree) reapBatch(r span.Range) (rest span.Range, hurry bool, err error) {
	var records []session.Entry
	var self string
	err = t.run(t.ctx, func(tx txn) error {
		records, self = tx.Scan(r, orphansBatch), tx.Owner()
		return nil
	})
	if err != nil {
		return r, false, err
	}
	// Each orphan is left to the mount that made it, for as long as that lives.
	ours := map[string]bool{self: true}
	for _, record := range records {
		owner, err := suite.DecodeBytes(record.Value)
		if err != nil {
			return r, false, damaged(record.Key, err)
		}
		if _, asked := ours[string(owner)]; !asked {
			if ours[string(owner)], err = t.session.Dead(t.ctx, string(owner)); err != nil {
				return r, false, err
			}
		}
		if ours[string(owner)] {
			reaped, err := t.reap(t.ctx, record.Key)
			if err != nil {
				return r, false, err
			}
			hurry = hurry || reaped
		}
	}
	if len(records) < orphansBatch {
		return suite.Orphans, false, nil
	}
	return span.Range{Lo: span.After(records[len(records)-1].Key), Hi: r.Hi}, hurry, nil
}
