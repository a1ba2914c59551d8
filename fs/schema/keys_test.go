package schema

import (
	"slices"
	"testing"

	"votefs/store/base/span"
)

func TestASuiteIsContiguous(t *testing.T) {
	const ino = 0x1ff
	keys := []string{
		OpenKey(ino - 1),
		PrefixKey(ino), TimesKey(ino), SubdirsKey(ino, 0), SubdirsKey(ino, 255), XattrKey(ino, "user.\xff"),
		BlockKey(ino, 0), BlockKey(ino, 255), BlockKey(ino, 256), BlockKey(ino, EndBlock),
		LocksKey(ino), NameKey(ino, "\x01"), NameKey(ino, "\xff\xff"), OpenKey(ino),
		PrefixKey(ino + 1), OrphanKey(0, 1), CounterKey,
	}
	if !slices.IsSorted(keys) {
		t.Errorf("keys are out of order: %q", keys)
	}
	for _, key := range keys[1:14] {
		if Inode(key) != ino || Suite(ino).Has(key) == (key == OpenKey(ino)) {
			t.Errorf("%q is misplaced", key)
		}
	}
}

func TestGrain(t *testing.T) {
	const ino = 130
	group := Inodes(128, 192)
	slot := span.Range{Lo: "\x11\x07", Hi: "\x11\x07\xff"}
	for name, c := range map[string]struct{ keys, need, want span.Range }{
		"prefix":  {span.Key(PrefixKey(ino)), Body(ino), group},
		"blocks":  {Blocks(ino, 3, 9), Body(ino), group},
		"whole":   {Suite(ino), Suite(ino), group},
		"locks":   {span.Key(LocksKey(ino)), span.Key(LocksKey(ino)), group},
		"name":    {span.Key(NameKey(ino, "a")), span.Key(NameKey(ino, "a")), group},
		"open":    {span.Key(OpenKey(ino)), span.Key(OpenKey(ino)), group},
		"range":   {Inodes(128, 4096), Inodes(128, 4096), Inodes(128, 4096)},
		"orphan":  {span.Key(OrphanKey(7, ino)), slot, slot},
		"orphans": {Orphans, Orphans, Orphans},
	} {
		if need, want := Grain(c.keys); need != c.need || want != c.want {
			t.Errorf("%s: need %v, want %v", name, need, want)
		}
	}
}

func TestInodeNumbersCarryTheirContainer(t *testing.T) {
	if Root(0) != 1 {
		t.Errorf("the filesystem's root is inode %d", Root(0))
	}
	for _, container := range []uint16{0, 1, 1 << 15, 1<<16 - 1} {
		for _, ino := range []uint64{Root(container), Numbered(container, GroupInodes), Numbered(container, MaxInodes-1)} {
			if got := Container(Inode(NameKey(ino, "name"))); got != container {
				t.Errorf("inode %#x is in container %d, want %d", ino, got, container)
			}
		}
	}
}

func TestARegionCoversWhatIsWanted(t *testing.T) {
	for _, keys := range []span.Range{
		Body(1), Body(4095), Body(4096), Names(Root(7)), Inodes(4000, 9000), Orphans, span.Key(CounterKey),
	} {
		if _, want := Grain(keys); !Region(want).Covers(want) {
			t.Errorf("the region of %v is %v", want, Region(want))
		}
	}
	if _, want := Grain(Body(5000)); Region(want) != Inodes(4096, 8192) {
		t.Errorf("the region of inode 5000 is %v", Region(want))
	}
}
