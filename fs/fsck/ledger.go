package fsck

import (
	"context"
	"hash/maphash"
	"math"
	"slices"

	"github.com/tidwall/btree"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// Nothing leads from an inode to its names, so links are checked by double entry, in fixed memory. One read
// books every reference, and every claim to be referred to, into the account of the inode concerned. Only the
// inodes of accounts that do not balance are then tallied exactly, by further reads.

const (
	ledgerAccounts = 1 << 19
	maxTallyWeight = 1 << 16 // inodes and names held at once
	maxTallyNames  = 64
)

// A reference is a name, an orphan record, or a subdirectory's having a parent.
type reference struct {
	ino      uint64
	fileType uint32 // for a name
	dir      uint64 // for a directory's name
	orphan   string
}

type ledger struct {
	seed     maphash.Seed
	accounts []uint64
}

func (l ledger) account(ino uint64) *uint64 { return &l.accounts[ino%ledgerAccounts] }

func (l ledger) book(r reference, times int64) {
	*l.account(r.ino) += uint64(times) * maphash.Comparable(l.seed, r)
}

func nameReference(child schema.Child, dir uint64) reference {
	if !child.IsDir() {
		dir = 0
	}
	return reference{ino: child.Ino, fileType: child.Type, dir: dir}
}

// checkLinks is one round over the whole container.
func (c *Checker) checkLinks(ctx context.Context) error {
	l, err := c.fillLedger(ctx)
	if err != nil || !slices.ContainsFunc(l.accounts, func(balance uint64) bool { return balance != 0 }) {
		return err
	}
	for from := uint64(0); from < math.MaxUint64; {
		t := &tallies{ledger: l, from: from, below: math.MaxUint64}
		if err := c.fillTallies(ctx, t); err != nil {
			return err
		}
		for _, judge := range []func(context.Context, *inodeTally) error{c.checkNames, c.checkSubdirs} {
			t.inodes.Scan(func(_ uint64, one *inodeTally) bool {
				err = judge(ctx, one)
				return err == nil
			})
			if err != nil {
				return err
			}
		}
		from = t.below
	}
	return nil
}

func (c *Checker) fillLedger(ctx context.Context) (ledger, error) {
	l := ledger{maphash.MakeSeed(), make([]uint64, ledgerAccounts)}
	err := c.eachSuite(ctx, schema.Everything, func(name nameRecord) {
		if dir := schema.Inode(name.key); c.tree.IsForeign(name.Ino) {
			l.book(reference{ino: dir}, 1)
		} else {
			l.book(nameReference(name.Child, dir), 1)
		}
	}, func(d *digest) error {
		if err := c.checkSuite(ctx, d); err != nil || !d.present || d.unreadable {
			return err
		}
		l.book(reference{ino: d.Ino}, -d.subdirs)
		if d.Ino == c.tree.Root() {
			return nil
		}
		l.book(nameReference(d.AsChild(), d.Parent), -int64(d.Links))
		if d.Links == 0 {
			l.book(reference{ino: d.Ino, orphan: schema.OrphanKey(d.OrphanSlot, d.Ino)}, -1)
		}
		if !d.IsDir() {
			return nil
		}
		l.book(reference{ino: d.Parent}, 1)
		looped, err := c.looped(ctx, &d.Inode)
		if looped || d.Links != 1 {
			*l.account(d.Ino)++
		}
		return err
	})
	if err != nil {
		return l, err
	}
	return l, c.eachOrphan(ctx, func(ino uint64, key string) { l.book(reference{ino: ino, orphan: key}, 1) })
}

func (c *Checker) eachOrphan(ctx context.Context, visit func(ino uint64, key string)) error {
	return c.each(ctx, schema.Orphans, func(entry session.Entry) error {
		if len(entry.Key) == len(schema.OrphanKey(0, 0)) {
			visit(schema.Number(entry.Key), entry.Key)
		}
		return nil
	})
}

// A inodeTally is one inode, with all that refers to it.
type inodeTally struct {
	digest
	links       uint32
	nameRecords []nameRecord // the first few, and one of each type
	orphans     []string
	children    int64 // the directories whose parent it is
}

// tallies holds those of the unbalanced inodes from one number up to another, which comes down as it fills.
type tallies struct {
	ledger      ledger
	from, below uint64
	inodes      btree.Map[uint64, *inodeTally]
	weight      int
}

func (t *tallies) update(ino uint64, change func(*inodeTally)) {
	if ino < t.from || ino >= t.below || *t.ledger.account(ino) == 0 {
		return
	}
	one, known := t.inodes.Get(ino)
	if !known {
		one = &inodeTally{digest: digest{Inode: posix.Inode{Ino: ino}}}
		t.inodes.Set(ino, one)
		t.weight++
	}
	t.weight -= len(one.nameRecords)
	change(one)
	t.weight += len(one.nameRecords)
	for t.weight > maxTallyWeight {
		t.below, one, _ = t.inodes.PopMax()
		t.weight -= 1 + len(one.nameRecords)
	}
}

func (c *Checker) fillTallies(ctx context.Context, t *tallies) error {
	addChild := func(one *inodeTally) { one.children++ }
	err := c.eachSuite(ctx, schema.Everything, func(name nameRecord) {
		if c.tree.IsForeign(name.Ino) {
			t.update(schema.Inode(name.key), addChild)
			return
		}
		t.update(name.Ino, func(one *inodeTally) {
			one.links++
			if len(one.nameRecords) < maxTallyNames || !slices.ContainsFunc(one.nameRecords, func(o nameRecord) bool { return o.Child == name.Child }) {
				one.nameRecords = append(one.nameRecords, name)
			}
		})
	}, func(d *digest) error {
		t.update(d.Ino, func(one *inodeTally) { one.digest = *d })
		if d.IsDir() && d.Ino != c.tree.Root() {
			t.update(d.Parent, addChild)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.eachOrphan(ctx, func(ino uint64, key string) {
		t.update(ino, func(one *inodeTally) { one.orphans = append(one.orphans, key) })
	})
}

// inodeUnlocked returns an inode without locks. Its mode is 0 if it cannot be had.
func (c *Checker) inodeUnlocked(ctx context.Context, ino uint64) (posix.Inode, error) {
	n := posix.Inode{Ino: ino}
	err := c.each(ctx, span.Key(schema.PrefixKey(ino)), func(entry session.Entry) error {
		if p, err := schema.DecodePrefix(entry.Value); err == nil {
			n.Prefix = p
		}
		return nil
	})
	return n, err
}

// looped reports whether a directory seems to be its own ancestor. Every loop has one whose parent's number is
// no lower than its own, and only those are looked at.
func (c *Checker) looped(ctx context.Context, dir *posix.Inode) (looped bool, err error) {
	if dir.Parent < dir.Ino {
		return false, nil
	}
	way := map[uint64]bool{}
	for at := dir.Parent; at != c.tree.Root() && !c.rooted[at]; {
		if at == dir.Ino || way[at] {
			return at == dir.Ino, nil
		}
		way[at] = true
		n, err := c.inodeUnlocked(ctx, at)
		if err != nil || !n.IsDir() {
			return false, err
		}
		at = n.Parent
	}
	if len(c.rooted) > maxTallyWeight {
		clear(c.rooted)
	}
	for ino := range way {
		c.rooted[ino] = true
	}
	return false, nil
}
