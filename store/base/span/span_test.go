package span

import (
	"math/rand/v2"
	"testing"
)

const letters = 12

func letter(i int) string { return string(rune('a' + i)) }

func randomRange(rng *rand.Rand) (lo, hi int, r Range) {
	lo = rng.IntN(letters)
	hi = lo + rng.IntN(letters-lo+1)
	return lo, hi, Range{letter(lo), letter(hi)}
}

func TestSetAgreesWithABitmap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var set Set
	var bits [letters]bool
	for range 20000 {
		lo, hi, r := randomRange(rng)
		add := rng.IntN(2) == 0
		if add {
			set.Add(r)
		} else {
			set.Remove(r)
		}
		for i := lo; i < hi; i++ {
			bits[i] = add
		}

		runs := 0
		for i, in := range bits {
			if in && (i == 0 || !bits[i-1]) {
				runs++
			}
		}
		lo, hi, r = randomRange(rng)
		all, some := true, false
		for _, in := range bits[lo:hi] {
			all, some = all && in, some || in
		}
		if set.Len() != runs || set.Covers(r) != all || set.Overlaps(r) != some {
			t.Fatalf("%v in %v: %d ranges, covers %v, overlaps %v", r, bits, set.Len(), set.Covers(r), set.Overlaps(r))
		}
		next := lo
		for piece, in := range set.Split(r) {
			for ; next < hi && piece.Has(letter(next)); next++ {
				if bits[next] != in {
					t.Fatalf("%v of %v is given as %v", piece, bits, in)
				}
			}
		}
		if next != hi {
			t.Fatalf("the pieces of %v end at %s", r, letter(next))
		}
		if lo == hi {
			continue
		}
		for lo > 0 && !bits[lo-1] {
			lo--
		}
		for hi < letters && !bits[hi] {
			hi++
		}
		if got, want := set.Avoid(Range{letter(0), letter(letters)}, r), (Range{letter(lo), letter(hi)}); got != want {
			t.Fatalf("around %v in %v, %v is free, not %v", r, bits, want, got)
		}
	}
}

func TestPartialStopsAtWhatItDoesNotKnow(t *testing.T) {
	var p Partial[int]
	p.Clear(Range{"c", "h"})
	p.Put("e", 5)
	for _, c := range []struct {
		key          string
		below, from  int
		under, above Range
	}{
		{"d", 0, 5, Range{"", "c"}, Range{}},
		{"e", 0, 5, Range{"", "c"}, Range{}},
		{"h", 5, 0, Range{}, Range{"h", "z"}},
		{"f", 5, 0, Range{}, Range{"h", "z"}},
		{"k", 0, 0, Range{"h", "k"}, Range{"k", "z"}},
	} {
		if v, unknown := p.Below(c.key); v != c.below || unknown != c.under {
			t.Errorf("below %s: %d, %v", c.key, v, unknown)
		}
		if v, unknown := p.From(Range{c.key, "z"}); v != c.from || unknown != c.above {
			t.Errorf("from %s: %d, %v", c.key, v, unknown)
		}
	}
	p.Forget(Key("e"))
	if _, known := p.Get("e"); known {
		t.Error("a forgotten key is known")
	}
}
