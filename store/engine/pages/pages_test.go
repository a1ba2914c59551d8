package pages

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"votefs/store/base/span"
	"votefs/store/engine/blobs"
	"votefs/store/record"
)

// shelf keeps blobs in memory.
type shelf struct {
	blobs map[uint64][]byte
	next  uint64
	reads int
}

func (s *shelf) read(ref blobs.Ref) ([]byte, error) {
	if s.reads++; s.blobs[ref.Number] == nil {
		return nil, record.ErrCorrupt
	}
	return s.blobs[ref.Number], nil
}

// save returns the tree as a restart would find it.
func (s *shelf) save(t *testing.T, tree BTree, garbage *Garbage) BTree {
	group := &blobs.Group{First: s.next}
	tree, err := tree.Save(group)
	if err != nil {
		t.Fatal(err)
	}
	for i, data := range group.Data {
		s.blobs[s.next+uint64(i)] = data
	}
	for _, ref := range garbage.Refs {
		if s.blobs[ref.Number] == nil {
			t.Fatalf("blob %d is garbage twice", ref.Number)
		}
		delete(s.blobs, ref.Number)
	}
	s.next, *garbage = group.Next(), Garbage{}
	return Open(tree.Root(), s.read, NewCache(1<<20))
}

func apply(t *testing.T, tree BTree, changes map[string][]byte, stamp uint64, garbage *Garbage) BTree {
	var writes []record.Write
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		writes = append(writes, record.Write{Key: key, Value: changes[key]})
	}
	tree, err := tree.Apply(writes, stamp, garbage)
	if err != nil {
		t.Fatal(err)
	}
	return tree
}

func TestATreeIsAnOrderedMapAndLeavesNothingBehind(t *testing.T) {
	for seed := range uint64(4) {
		rng := rand.New(rand.NewPCG(seed, 0))
		padding := strings.Repeat(".", []int{0, 100, 500, 1000}[seed]) // long keys make deep trees
		key := func(i int) string { return fmt.Sprintf("%04d", i) + padding }
		s, garbage := &shelf{blobs: map[uint64][]byte{}, next: 1}, &Garbage{}
		tree, values, stamps := Open(blobs.Ref{}, s.read, NewCache(0)), map[string][]byte{}, map[string]uint64{}
		for stamp := uint64(1); stamp <= 200; stamp++ {
			changes, first, deleting := map[string][]byte{}, rng.IntN(3000), rng.IntN(3) == 0
			for i, step := 0, 1+rng.IntN(2)*rng.IntN(40); i < 1+rng.IntN(2000); i++ {
				if k := key((first + i*step) % 3000); deleting {
					changes[k] = nil
					delete(values, k)
				} else {
					changes[k] = bytes.Repeat([]byte{byte(stamp)}, 1+rng.IntN(1+rng.IntN(2*maxInlineBytes)))
					values[k], stamps[k] = changes[k], stamp
				}
			}
			if tree = apply(t, tree, changes, stamp, garbage); rng.IntN(5) == 0 {
				tree = s.save(t, tree, garbage)
			}
			r, since := span.Range{Lo: key(rng.IntN(1500)), Hi: key(1000 + rng.IntN(2000))}, rng.Uint64N(stamp)
			var got, want []string
			last := ""
			for k := range values {
				if r.Has(k) {
					if last = max(last, k); stamps[k] > since {
						want = append(want, k)
					}
				}
			}
			err := tree.Ascend(r, since, func(k string, value []byte) bool {
				got = append(got, k)
				return bytes.Equal(value, values[k])
			})
			if slices.Sort(want); err != nil || !slices.Equal(got, want) {
				t.Fatalf("seed %d, stamp %d: %d keys, not %d: %v", seed, stamp, len(got), len(want), err)
			}
			if k, value, err := tree.Last(r); err != nil || k != last || !bytes.Equal(value, values[last]) {
				t.Fatalf("seed %d, stamp %d: the last key is %.4q, not %.4q: %v", seed, stamp, k, last, err)
			}
			if value, err := tree.Get(r.Lo); err != nil || !bytes.Equal(value, values[r.Lo]) {
				t.Fatalf("seed %d, stamp %d: wrong value at %.4q: %v", seed, stamp, r.Lo, err)
			}
		}
		for k := range values {
			values[k] = nil
		}
		if s.save(t, apply(t, tree, values, 1000, garbage), garbage); len(s.blobs) > 0 {
			t.Errorf("seed %d: an empty tree leaves %d blobs", seed, len(s.blobs))
		}
	}
}

func TestFindingChangesReadsOnlyTheirPagesAndALostPageIsAnError(t *testing.T) {
	s, garbage, all := &shelf{blobs: map[uint64][]byte{}, next: 1}, &Garbage{}, map[string][]byte{}
	for i := range 100_000 {
		all[fmt.Sprintf("%06d", i)] = []byte("value")
	}
	tree := apply(t, Open(blobs.Ref{}, s.read, NewCache(0)), all, 1, garbage)
	tree = s.save(t, apply(t, tree, map[string][]byte{"050000": []byte("new")}, 2, garbage), garbage)
	found := 0
	if err := tree.Ascend(span.Range{Hi: "z"}, 1, func(string, []byte) bool { found++; return true }); err != nil || found != 1 || s.reads > 3 {
		t.Errorf("found %d keys in %d reads: %v", found, s.reads, err)
	}
	delete(s.blobs, 7)
	if err := tree.Verify(); !errors.Is(err, record.ErrCorrupt) {
		t.Errorf("with a page lost, got %v", err)
	}
}

func FuzzPage(f *testing.F) {
	f.Add((&page{items: []item{{key: "a", value: []byte("b")}, {key: "c", ref: blobs.Ref{Number: 1}}}}).encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if p, err := decode(data); err == nil {
			if again, err := decode(p.encode()); err != nil || !bytes.Equal(again.encode(), p.encode()) {
				t.Fatalf("a page changed on its way through the encoding: %v", err)
			}
		}
	})
}
