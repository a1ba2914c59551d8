package fsck

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"votefs/fs/posix"
	"votefs/fs/schema"
	"votefs/replica/session"
	"votefs/store/base/span"
)

func adopted(ino uint64) string { return fmt.Sprint("/lost+found/inode-", ino) }

func TestScrubRepairs(t *testing.T) {
	drop := func(tx posix.Txn, key string) { tx.Clear(span.Key(key)) }
	intact := func(r *rig) bool {
		return r.text("/dir/file") == scrubText && r.at("/dir/file").Links == 1 && r.at("/dir/file").Blocks == 3 &&
			r.at("/dir").Links == 3 && r.at("/dir/sub").Parent == r.dir && r.at("/lost+found").Mode == 0
	}
	for _, test := range []struct {
		name  string
		harm  func(*rig, posix.Txn)
		found string
		right func(*rig) bool
	}{
		{"nothing", func(*rig, posix.Txn) {}, "", intact},
		{"too many links", func(r *rig, tx posix.Txn) { spoil(tx, r.file, func(n *posix.Inode) { n.Links = 4 }) }, LinkCount, intact},
		{"too few links", func(r *rig, tx posix.Txn) {
			tx.SetChild(schema.NameKey(r.Root(), "again"), schema.Child{Ino: r.file, Type: syscall.S_IFREG})
		}, LinkCount, func(r *rig) bool { return r.at("/again").Links == 2 }},
		{"a directory's links", func(r *rig, tx posix.Txn) { _ = tx.AddSubdirs(r.dir, 2) }, LinkCount, intact},
		{"a wrong parent", func(r *rig, tx posix.Txn) { spoil(tx, r.sub, func(n *posix.Inode) { n.Parent = r.Root() }) }, WrongParent, intact},
		{"a wrong count of blocks", func(r *rig, tx posix.Txn) { spoil(tx, r.file, func(n *posix.Inode) { n.Blocks = 1 }) }, BlockCount, intact},
		{"a wrong type", func(r *rig, tx posix.Txn) {
			tx.SetChild(schema.NameKey(r.dir, "file"), schema.Child{Ino: r.file, Type: syscall.S_IFLNK})
		}, WrongName, intact},
		{"a directory with two names", func(r *rig, tx posix.Txn) {
			tx.SetChild(schema.NameKey(r.Root(), "again"), schema.Child{Ino: r.sub, Type: syscall.S_IFDIR})
		}, WrongName, func(r *rig) bool { return intact(r) && r.at("/again").Mode == 0 }},
		{"an orphan with a name", func(r *rig, tx posix.Txn) {
			tx.Hold(schema.OpenKey(r.file))
			orphan(tx, r.file)
		}, OrphanRecord + " " + LinkCount, intact},
		{"a true orphan", func(r *rig, tx posix.Txn) {
			tx.Hold(schema.OpenKey(r.inner))
			drop(tx, schema.NameKey(r.sub, "inner"))
			orphan(tx, r.inner)
		}, "", intact},
		{"an orphan that is not listed", func(r *rig, tx posix.Txn) {
			drop(tx, schema.NameKey(r.dir, "file"))
			spoil(tx, r.file, func(n *posix.Inode) { n.Links = 0 })
		}, Unreachable, func(r *rig) bool { return r.text(adopted(r.file)) == scrubText }},
		{"a listed orphan that is gone", func(r *rig, tx posix.Txn) {
			tx.Hold(schema.OpenKey(7))
			tx.Put(schema.OrphanKey(0, 7), session.Entry{Value: schema.EncodeBytes([]byte(tx.Owner()))})
		}, OrphanRecord, intact},
		{"a name of nothing", func(r *rig, tx posix.Txn) { tx.Clear(schema.Suite(r.inner)) }, DanglingName,
			func(r *rig) bool { return r.Rmdir(t.Context(), r.dir, "sub") == nil }},
		{"a file without a name", func(r *rig, tx posix.Txn) { drop(tx, schema.NameKey(r.dir, "file")) }, Unreachable,
			func(r *rig) bool { return r.text(adopted(r.file)) == scrubText }},
		{"a directory without a name", func(r *rig, tx posix.Txn) { drop(tx, schema.NameKey(r.Root(), "dir")) }, Unreachable,
			func(r *rig) bool {
				return r.text(adopted(r.dir)+"/file") == scrubText && r.at("/lost+found").Links == 3
			}},
		{"a loop", func(r *rig, tx posix.Txn) {
			drop(tx, schema.NameKey(r.Root(), "dir"))
			tx.SetChild(schema.NameKey(r.sub, "dir"), schema.Child{Ino: r.dir, Type: syscall.S_IFDIR})
			spoil(tx, r.dir, func(n *posix.Inode) { n.Parent = r.sub })
			_, _ = tx.AddSubdirs(r.Root(), -1), tx.AddSubdirs(r.sub, 1)
		}, Unreachable, func(r *rig) bool {
			return r.text(adopted(r.dir)+"/file") == scrubText && r.at(adopted(r.dir)+"/sub/dir").Mode == 0
		}},
		{"a file without attributes", func(r *rig, tx posix.Txn) { drop(tx, schema.PrefixKey(r.file)) }, LostAttributes, intact},
		{"a directory without attributes", func(r *rig, tx posix.Txn) { drop(tx, schema.PrefixKey(r.sub)) }, LostAttributes + " " + WrongParent, intact},
		{"blocks of no file", func(r *rig, tx posix.Txn) {
			drop(tx, schema.PrefixKey(r.file))
			drop(tx, schema.NameKey(r.dir, "file"))
		}, LostAttributes + " " + Unreachable, func(r *rig) bool { return r.text(adopted(r.file)) == scrubText }},
		{"a lost block", func(r *rig, tx posix.Txn) { drop(tx, schema.BlockKey(r.file, 0)) }, LostBlocks,
			func(r *rig) bool { return r.text("/dir/file")[schema.BlockSize:] == scrubText[schema.BlockSize:] }},
	} {
		t.Run(test.name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.do(func(tx posix.Txn) { test.harm(r, tx) })
			if found := r.scrub(false); (found == "") != (test.found == "") || strings.Count(found, "!") != len(strings.Fields(found)) {
				t.Errorf("where repairing is unsafe, it found %q", found)
			}
			if found := r.scrub(true); found != test.found {
				t.Errorf("it found %q, want %q", found, test.found)
			}
			if found := r.scrub(true); found != "" {
				t.Errorf("the next scrub found %q", found)
			}
			if !test.right(r) {
				t.Error("the tree is not as it should be")
			}
		})
	}
}

func TestScrubLeavesWhatItCannotRead(t *testing.T) {
	r := newRig(t)
	r.do(func(tx posix.Txn) { tx.Put(schema.NameKey(r.dir, "file"), session.Entry{Value: []byte{0xff}}) })
	if found, want := r.scrub(true), UnreadableRecord+"! "+Unreachable+"!"; found != want {
		t.Fatalf("it found %q, want %q", found, want)
	}
}

func TestScrubBelow(t *testing.T) {
	r := newRig(t)
	r.do(func(tx posix.Txn) {
		tx.Clear(schema.Suite(r.inner))
		spoil(tx, r.file, func(n *posix.Inode) { n.Blocks = 1 })
	})
	var kinds []string
	var read span.Set
	c := r.scrubber(true, t.Context().Err, &kinds)
	r.must(c.CheckBelow(t.Context(), r.sub, func(keys span.Range) error {
		read.Add(keys)
		return nil
	}))
	if !slices.Equal(kinds, []string{DanglingName}) || !read.Covers(schema.Suite(r.inner)) || read.Overlaps(schema.Suite(r.file)) {
		t.Errorf("it found %q in %v", kinds, slices.Collect(read.All()))
	}
	paths, err := c.Paths(t.Context(), []uint64{r.Root(), r.file, r.inner})
	if err != nil || len(paths) != 2 || paths[r.Root()] != "/" || paths[r.file] != "/dir/file" {
		t.Errorf("the paths are %v, %v", paths, err)
	}
}

// The tree changes between any two pages that the scrub reads, so that it sees names twice and not at all.
func TestScrubRaisesNoFalseAlarm(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	type place struct {
		dir  uint64
		name string
	}
	dirs := []uint64{r.Root(), r.dir, r.sub}
	for i := range 3 * pageEntries {
		if ino := r.add(dirs[len(dirs)-1], fmt.Sprint("filler", i), syscall.S_IFDIR); i%pageEntries == pageEntries-1 {
			dirs = append(dirs, ino)
		}
	}
	anywhere := func() place { return place{dirs[rand.IntN(len(dirs))], fmt.Sprint(rand.IntN(6))} }
	done := 0
	churn := func() error {
		for range 8 {
			a, b := anywhere(), anywhere()
			var err error
			switch rand.IntN(8) {
			case 0:
				_, err = r.Make(ctx, a.dir, a.name, posix.Spec{Mode: syscall.S_IFREG})
			case 1:
				_, err = r.Make(ctx, a.dir, a.name, posix.Spec{Mode: syscall.S_IFDIR})
			case 2:
				_, err = r.Link(ctx, r.file, a.dir, a.name)
			case 3:
				err = []func(context.Context, uint64, string) error{r.Unlink, r.Rmdir}[rand.IntN(2)](ctx, a.dir, a.name)
			default:
				err = r.Rename(ctx, a.dir, a.name, b.dir, b.name, uint32(rand.IntN(3)))
			}
			if err == nil {
				done++
			}
		}
		return r.Sync(ctx)
	}
	var kinds []string
	for range 8 {
		r.must(r.scrubber(true, churn, &kinds).CheckAll(ctx))
	}
	if len(kinds) > 0 || done < 100 {
		t.Fatalf("during %d changes it found %q", done, kinds)
	}
}

func TestScrubTalliesAreBounded(t *testing.T) {
	const inodes = 2*maxTallyWeight + 100
	l := ledger{accounts: slices.Repeat([]uint64{1}, ledgerAccounts)}
	tallied := 0
	for from := uint64(0); from < inodes; {
		batch := &tallies{ledger: l, from: from, below: inodes}
		for _, ino := range rand.Perm(inodes) {
			batch.update(uint64(ino), func(*inodeTally) {})
		}
		if batch.inodes.Len() > maxTallyWeight {
			t.Fatalf("%d inodes at once", batch.inodes.Len())
		}
		tallied, from = tallied+batch.inodes.Len(), batch.below
	}
	if tallied != inodes {
		t.Fatalf("%d of %d inodes were tallied", tallied, inodes)
	}
}
