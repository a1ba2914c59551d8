package fsck

// A snapshot shows live entries, which the rest of this package checks, and the history. Nothing in it can be repaired.

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/replica/wire"
	"votefs/store/base/span"
)

// DamagedSnapshot is the kind of Fault in a snapshot.
const DamagedSnapshot = "damaged-snapshot"

// CheckSnapshots checks each inode that has a history, in the first snapshot that shows each of its past entries.
func (c *Checker) CheckSnapshots(ctx context.Context) error {
	return c.inRound(ctx, func() error {
		var all []session.Snapshot
		if err := c.commit(ctx, func(tx posix.Txn) error {
			all = tx.Snapshots(schema.NamedSnapshots, 1<<16)
			return nil
		}); err != nil || len(all) == 0 {
			return err
		}
		slices.SortFunc(all, func(a, b session.Snapshot) int { return cmp.Compare(a.Version, b.Version) })
		var failure error
		var ino uint64
		checked := map[int]bool{} // the snapshots in which ino has been
		err := c.tree.Session().EachPast(ctx, func(past wire.Past) bool {
			if !schema.Everything.Has(past.Key) {
				return true
			}
			if next := schema.Inode(past.Key); next != ino {
				ino = next
				clear(checked)
			}
			if i := slices.IndexFunc(all, func(s session.Snapshot) bool { return past.ShownAt(s.Version) }); i >= 0 && !checked[i] {
				checked[i], failure = true, c.checkInSnapshot(ctx, all[i], ino)
			}
			return failure == nil
		})
		return cmp.Or(err, failure)
	})
}

func (c *Checker) checkInSnapshot(ctx context.Context, s session.Snapshot, ino uint64) error {
	view := &Checker{options: c.options, round: &round{tree: c.tree.Reading(s)}}
	var names []nameRecord
	var problem string
	err := view.eachSuite(ctx, schema.Suite(ino), func(name nameRecord) { names = append(names, name) }, func(d *digest) error {
		switch {
		case d.unreadable:
			problem = "a record of it cannot be read"
		case !d.present:
			problem = "it has contents and no attributes"
		case d.blocks < d.Blocks:
			problem = fmt.Sprintf("%d of its %d blocks are gone", d.Blocks-d.blocks, d.Blocks)
		}
		return nil
	})
	for _, name := range names {
		found := view.tree.IsForeign(name.Ino)
		if err == nil && !found {
			err = view.each(ctx, span.Key(schema.PrefixKey(name.Ino)), func(session.Entry) error {
				found = true
				return nil
			})
		}
		if !found {
			problem = fmt.Sprintf("nothing is left of %q in it but the name", schema.Name(name.key))
		}
	}
	if err != nil || problem == "" {
		return err
	}
	var removed error
	err = c.commit(ctx, func(tx posix.Txn) error {
		removed = tx.Use(s)
		return nil
	})
	if err == nil && removed == nil {
		c.options.Found(Fault{Kind: DamagedSnapshot, Ino: ino, Detail: fmt.Sprintf("in the snapshot %s, %s; remove that snapshot once it is of no more use", s.Name, problem)})
	}
	return err
}
