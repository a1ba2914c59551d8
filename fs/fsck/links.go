package fsck

import (
	"context"
	"fmt"
	"slices"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/store/base/span"
)

// checkNames settles the first thing that is wrong between an inode and what refers to it.
func (c *Checker) checkNames(ctx context.Context, t *inodeTally) error {
	if t.unreadable {
		return nil
	}
	if !t.present {
		return c.checkAbsent(ctx, t)
	}
	x := suspect{Fault: Fault{Ino: t.Ino}, holds: c.unchanged(t.Ino), remedy: "it has been corrected"}
	var change func(posix.Txn, *posix.Inode) error
	own := schema.OrphanKey(t.OrphanSlot, t.Ino)
	stray := slices.IndexFunc(t.orphans, func(key string) bool { return key != own || t.Links > 0 || t.links > 0 })
	mistyped := slices.IndexFunc(t.nameRecords, func(name nameRecord) bool { return name.Child != t.AsChild() })
	isRoot := t.Ino == c.tree.Root()
	switch {
	case stray >= 0:
		x.Kind, x.Detail, x.remedy = OrphanRecord, "it was wrongly listed as removed", "it has been taken off the list"
		change = func(tx posix.Txn, _ *posix.Inode) error {
			tx.Clear(span.Key(t.orphans[stray]))
			return nil
		}
	case mistyped >= 0:
		x.Kind, x.Detail = WrongName, "a name gave the wrong type for it"
		change = func(tx posix.Txn, n *posix.Inode) error {
			tx.SetChild(t.nameRecords[mistyped].key, n.AsChild())
			return nil
		}
	case t.IsDir() && (t.links > 1 || isRoot && t.links > 0):
		x.Kind, x.Detail, x.remedy = WrongName, "the directory had more than one name", "only one has been kept"
		change = func(tx posix.Txn, n *posix.Inode) error {
			keep := max(0, slices.IndexFunc(t.nameRecords, func(name nameRecord) bool { return schema.Inode(name.key) == n.Parent }))
			for i, name := range t.nameRecords {
				if i != keep || isRoot {
					tx.Clear(span.Key(name.key))
				}
			}
			return nil
		}
	case isRoot, t.links == 0 && len(t.orphans) > 0:
		return nil
	case t.links == 0:
		x.Kind, x.Detail = Unreachable, "it had no name"
		return c.resolve(ctx, c.adoption(x, t))
	case t.links != t.Links:
		x.Kind, x.Detail = LinkCount, fmt.Sprintf("its link count was %d and not %d", t.Links, t.links)
		change = func(_ posix.Txn, n *posix.Inode) error {
			n.Links, n.Flags = t.links, n.Flags&^schema.Linkable
			return nil
		}
	case !t.IsDir():
		return nil
	case t.Parent != schema.Inode(t.nameRecords[0].key):
		x.Kind, x.Detail = WrongParent, "the directory had the wrong parent"
		change = func(_ posix.Txn, n *posix.Inode) error {
			n.Parent = schema.Inode(t.nameRecords[0].key)
			return nil
		}
	default:
		if looped, err := c.looped(ctx, &t.Inode); !looped {
			return err
		}
		x.Kind, x.Detail = Unreachable, "the directory lay inside itself"
		x.holds = func(tx posix.Txn) bool { return c.unchanged(t.Ino)(tx) && c.insideItself(tx, &t.Inode) }
		return c.resolve(ctx, c.adoption(x, t))
	}
	x.repair = editInode(t.Ino, change)
	return c.resolve(ctx, x)
}

func (c *Checker) checkAbsent(ctx context.Context, t *inodeTally) error {
	for _, name := range t.nameRecords {
		if err := c.resolve(ctx, dangling(name)); err != nil {
			return err
		}
	}
	for _, key := range t.orphans {
		if err := c.resolve(ctx, suspect{
			Fault:  Fault{Kind: OrphanRecord, Ino: t.Ino, Detail: "it was listed as removed, and is gone already"},
			remedy: "it has been taken off the list",
			holds: func(tx posix.Txn) bool {
				_, listed := tx.Get(key)
				return listed && !hasContents(tx, t.Ino)
			},
			repair: func(tx posix.Txn) error {
				tx.Clear(span.Key(key))
				return nil
			},
		}); err != nil {
			return err
		}
	}
	return nil
}

func (c *Checker) insideItself(tx posix.Txn, dir *posix.Inode) bool {
	way := map[uint64]bool{c.tree.Root(): true}
	at := dir.Parent
	for at != dir.Ino && !way[at] {
		n, err := tx.Inode(at)
		if err != nil {
			return false
		}
		way[at], at = true, n.Parent
	}
	return at == dir.Ino
}

// adoption completes x with a repair that moves the inode to lost+found.
func (c *Checker) adoption(x suspect, t *inodeTally) suspect {
	if t.Junctions > 0 {
		x.Detail += "; it cannot be moved, since there are containers below it"
		return x
	}
	x.adopts, x.remedy = true, "it has been put in lost+found"
	x.repair = editInode(t.Ino, func(tx posix.Txn, n *posix.Inode) error {
		key := schema.NameKey(c.lostFound, fmt.Sprint("inode-", n.Ino))
		for i := 1; len(tx.Scan(span.Key(key), 1)) > 0; i++ {
			key = schema.NameKey(c.lostFound, fmt.Sprint("inode-", n.Ino, ".", i))
		}
		if _, err := tx.ReserveName(key); err != nil {
			return err
		}
		for _, name := range t.nameRecords {
			tx.Clear(span.Key(name.key))
		}
		tx.SetChild(key, n.AsChild())
		n.Links, n.Flags = 1, n.Flags&^schema.Linkable
		if n.IsDir() {
			if old, err := tx.Inode(n.Parent); err == nil && old.IsDir() {
				if err := tx.AddSubdirs(n.Parent, -1); err != nil {
					return err
				}
			}
			n.Parent = c.lostFound
			if err := tx.AddSubdirs(n.Parent, 1); err != nil {
				return err
			}
		}
		return tx.Touch(c.lostFound)
	})
	return x
}

// checkSubdirs settles a directory's link count. That follows from the parents, so those must be right first.
func (c *Checker) checkSubdirs(ctx context.Context, t *inodeTally) error {
	if c.repairs > c.recounts || !t.IsDir() || t.unreadable || t.children == t.subdirs {
		return nil
	}
	defer func() { c.recounts = c.repairs }()
	return c.resolve(ctx, suspect{
		Fault:  Fault{Kind: LinkCount, Ino: t.Ino, Detail: fmt.Sprintf("its link count was %d and not %d", 2+t.subdirs, 2+t.children)},
		remedy: "it has been corrected",
		holds: func(tx posix.Txn) bool {
			_, err := tx.Inode(t.Ino)
			return err == nil && !tx.WrittenSince(schema.Subdirs(t.Ino), schema.Slots, c.since)
		},
		repair: func(tx posix.Txn) error { return tx.AddSubdirs(t.Ino, t.children-t.subdirs) },
	})
}
