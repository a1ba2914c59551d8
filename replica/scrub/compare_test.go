package scrub

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"votefs/replica/wire"
	"votefs/store/record"
)

func TestScrubCompare(t *testing.T) {
	end := func(gap uint64) *record.Entry { return &record.Entry{Key: record.High, Gap: gap} }
	has := func(complete, version uint64, value string) *wire.Scrubbed {
		return &wire.Scrubbed{Complete: complete, Next: Everything.Hi, Entries: []*record.Entry{{Key: "k", Version: version, Value: []byte(value)}, end(0)}}
	}
	lacks := func(complete, gap uint64) *wire.Scrubbed {
		return &wire.Scrubbed{Complete: complete, Next: Everything.Hi, Entries: []*record.Entry{end(gap)}}
	}
	for _, test := range []struct {
		name           string
		a, b, c        *wire.Scrubbed
		lost, disputed string
	}{
		{"alike", has(9, 5, "x"), has(9, 5, "x"), has(9, 5, "x"), "", ""},
		{"just written", has(9, 9, "y"), has(8, 5, "x"), lacks(4, 2), "", ""},
		{"just deleted", lacks(9, 9), has(8, 5, "x"), has(8, 5, "x"), "", ""},
		{"lost under an older gap", has(9, 5, "x"), lacks(9, 2), lacks(9, 2), "bc", ""},
		{"lost under a newer gap", has(9, 5, "x"), has(9, 5, "x"), lacks(9, 7), "c", ""},
		{"a lost update", has(9, 5, "x"), has(9, 6, "y"), has(9, 5, "x"), "ac", ""},
		{"a lost deletion", has(9, 5, "x"), lacks(9, 7), lacks(9, 7), "", "a"},
		{"a tie", has(9, 5, "x"), lacks(9, 7), lacks(9, 12), "", "a"},
		{"one version, two values", has(9, 5, "x"), has(9, 5, "y"), has(9, 5, "x"), "", "abc"},
	} {
		c := compare(map[string]*wire.Scrubbed{"a": test.a, "b": test.b, "c": test.c}, Everything)
		lost, disputed := strings.Join(slices.Sorted(maps.Keys(c.lost)), ""), ""
		for _, d := range c.disputes {
			disputed += d.Node
		}
		if lost != test.lost || disputed != test.disputed {
			t.Errorf("%s: lost on %q and disputed on %q, want %q and %q", test.name, lost, disputed, test.lost, test.disputed)
		}
	}
}
