package fsck

import (
	"context"
	"fmt"
	"syscall"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// A digest is what a read without locks has found in one suite.
type digest struct {
	posix.Inode
	present       bool // it has a prefix, readable or not
	unreadable    bool
	directory     bool // it has entries that only a directory has
	names         uint64
	subdirs       int64
	blocks, pages uint64
	end           uint64 // of its data
	xattrsBytes   uint32
	xattrFlags    schema.Flags
}

// A nameRecord is one name, and what it stands for.
type nameRecord struct {
	key string
	schema.Child
}

// eachSuite reads the suites of keys, and visits every name and then its suite.
func (c *Checker) eachSuite(ctx context.Context, keys span.Range, name func(nameRecord), done func(*digest) error) error {
	var d *digest
	var records uint64
	err := c.each(ctx, keys, func(entry session.Entry) error {
		ino := schema.Inode(entry.Key)
		if entry.Key == schema.LocksKey(ino) {
			return nil // advisory locks say nothing of the structure
		}
		if d != nil && d.Ino != ino {
			if err := done(d); err != nil {
				return err
			}
			d = nil
		}
		if d == nil {
			d = &digest{Inode: posix.Inode{Ino: ino}}
		}
		if d.add(entry, name) != nil {
			d.unreadable = true
		}
		records++
		if records == pageEntries {
			c.options.Checked(records)
			records = 0
		}
		return nil
	})
	c.options.Checked(records)
	if err != nil || d == nil {
		return err
	}
	return done(d)
}

func (d *digest) add(entry session.Entry, name func(nameRecord)) (err error) {
	switch key := entry.Key; {
	case schema.IsPrefix(key):
		d.present = true
		d.Prefix, err = schema.DecodePrefix(entry.Value)
	case schema.IsBlock(key):
		var b schema.Block
		b, err = schema.DecodeBlock(entry)
		if err == nil {
			d.blocks, d.pages = d.blocks+1, d.pages+b.Pages()
			d.end = schema.Number(key)*schema.BlockSize + uint64(b[len(b)-1].End())
		}
	case schema.IsName(key):
		var child schema.Child
		child, err = schema.DecodeChild(entry.Value)
		if err == nil {
			d.directory, d.names = true, d.names+1
			name(nameRecord{key, child})
		}
	case schema.Subdirs(d.Ino).Has(key):
		var count int64
		count, err = schema.DecodeCount(entry.Value)
		d.directory, d.subdirs = true, d.subdirs+count
	case key == schema.TimesKey(d.Ino):
		d.directory = true
		_, err = schema.DecodeTimes(entry.Value)
	case schema.Xattrs(d.Ino).Has(key):
		var value []byte
		value, err = schema.DecodeBytes(entry.Value)
		d.xattrsBytes += schema.XattrBytes(schema.Name(key), value)
		d.xattrFlags |= schema.XattrFlags[schema.Name(key)]
	default:
		err = schema.ErrFormat
	}
	return err
}

// checkSuite settles what can be told from one suite alone.
func (c *Checker) checkSuite(ctx context.Context, d *digest) error {
	x := suspect{Fault: Fault{Ino: d.Ino}, holds: c.unchanged(d.Ino)}
	switch {
	case d.unreadable:
		c.unreadable = true
		c.leave(Fault{Kind: UnreadableRecord, Ino: d.Ino, Detail: schema.ErrFormat.Error()})
		return nil
	case !d.present:
		return c.resolve(ctx, c.missingPrefix(d))
	case d.blocks > 0 && !d.IsRegular(), d.names > 0 && !d.IsDir():
		x.Kind, x.Detail = UnreadableRecord, "it has contents that do not suit its type"
		return c.resolve(ctx, x)
	case d.blocks < d.Blocks:
		x.Kind, x.Lost = LostBlocks, true
		x.Detail, x.remedy = fmt.Sprintf("%d of its %d blocks are gone", d.Blocks-d.blocks, d.Blocks), "they read as zeros"
	case d.blocks != d.Blocks || d.pages != d.Pages:
		x.Kind, x.Detail, x.remedy = BlockCount, "its count of blocks was wrong", "it has been corrected"
	default:
		return nil
	}
	x.repair = editInode(d.Ino, func(tx posix.Txn, n *posix.Inode) error {
		n.Blocks, n.Pages = d.blocks, d.pages
		return nil
	})
	return c.resolve(ctx, x)
}

// missingPrefix gives a new prefix to contents that have none. A later round finds it a name, if it has lost that too.
func (c *Checker) missingPrefix(d *digest) suspect {
	return suspect{
		Fault:  Fault{Kind: LostAttributes, Ino: d.Ino, Lost: true, Detail: "it had contents and no attributes"},
		remedy: "it has been given new ones, and is private to the node's owner",
		holds: func(tx posix.Txn) bool {
			_, present := tx.Get(schema.PrefixKey(d.Ino))
			return !present && hasContents(tx, d.Ino)
		},
		repair: func(tx posix.Txn) error {
			mode := uint32(syscall.S_IFREG | 0o600)
			if d.directory && d.blocks == 0 {
				mode = syscall.S_IFDIR | 0o700
			}
			n := tx.NewInode(d.Ino, mode, c.options.Owner)
			n.Size, n.Blocks, n.Pages, n.XattrsBytes, n.Flags = d.end, d.blocks, d.pages, d.xattrsBytes, d.xattrFlags
			if d.Ino == c.tree.Root() {
				n.Parent = d.Ino
			}
			tx.Save(&n)
			return nil
		},
	}
}

func hasContents(tx posix.Txn, ino uint64) bool {
	return len(tx.Scan(schema.Body(ino), 1)) > 0 || len(tx.Scan(schema.Names(ino), 1)) > 0
}

// dangling removes a name of which nothing else is left.
func dangling(name nameRecord) suspect {
	dir := schema.Inode(name.key)
	return suspect{
		Fault:  Fault{Kind: DanglingName, Ino: dir, Name: schema.Name(name.key), Lost: true, Detail: "nothing was left of it but the name"},
		remedy: "that has been removed",
		holds: func(tx posix.Txn) bool {
			child, err := tx.Child(name.key)
			return err == nil && child == name.Child && !hasContents(tx, name.Ino)
		},
		repair: func(tx posix.Txn) error {
			tx.Clear(span.Key(name.key))
			if name.IsDir() {
				if err := tx.AddSubdirs(dir, -1); err != nil {
					return err
				}
			}
			return tx.Touch(dir)
		},
	}
}
