package coordinator

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"votefs/replica/representative"
	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/clock"
	"votefs/store/base/span"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// directory is a suite as in the directory paper, built from the product's stores, reader and
// overlay. The test names the quorum for each operation, and nothing is ever repaired.
type directory struct {
	t       *testing.T
	stores  map[string]*store.Store
	reps    map[string]*representative.Representative
	rules   *record.Rules
	version uint64
}

func newDirectory(t *testing.T, n, r, w int) *directory {
	d := &directory{t: t, stores: map[string]*store.Store{}, reps: map[string]*representative.Representative{}}
	d.rules = &record.Rules{R: uint32(r), W: uint32(w)}
	for i := range n {
		name := string(rune('A' + i))
		st, err := store.New(memdisk.New(nil))
		d.must(err)
		d.stores[name], d.reps[name] = st, representative.New(wire.LocalNode{Now: clock.Boot, Incarnation: func() uint64 { return 1 }, Log: slog.Default()}, st)
		d.rules.Members = append(d.rules.Members, &record.Member{Node: name, Disk: st.State().Disk, Votes: 1})
	}
	return d
}

func (d *directory) must(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// reachable is a transport to the representatives whose letters it has.
type reachable struct {
	wire.Transport
	d     *directory
	names string
	calls atomic.Int64
}

func (r *reachable) Call(ctx context.Context, node string, req *wire.Request, _ wire.Reply) (wire.Reply, error) {
	if !strings.Contains(r.names, node) {
		return nil, wire.ErrUnexpected
	}
	r.calls.Add(1)
	return r.d.reps[node].Read(ctx, req.Read)
}

func (d *directory) reader(quorum string) (*suite.Reader, *record.Point, *reachable) {
	via := &reachable{d: d, names: quorum}
	return suite.NewReader(wire.LocalNode{Transport: via}), &record.Point{Version: d.version + 1, Rules: d.rules}, via
}

func (d *directory) write(readQuorum, writeQuorum string, txn *wire.Txn) {
	reader, point, _ := d.reader(readQuorum)
	d.version++
	draft, s := newOverlay(reader, point, nil).draft(d.version), &slot{batch: &record.Batch{}}
	draft.apply(txn)
	d.must(draft.finish(context.Background(), s))
	for _, name := range writeQuorum {
		d.must(d.stores[string(name)].Merge(s.batch.Facts))
	}
}

func put(keys ...string) *wire.Txn {
	txn := &wire.Txn{}
	for _, key := range keys {
		txn.Puts = append(txn.Puts, &record.Entry{Key: key})
	}
	return txn
}

func remove(key string) *wire.Txn {
	return &wire.Txn{Clears: []*wire.Range{wire.NewRange(span.Key(key))}}
}

func (d *directory) list(quorum string, keys span.Range, page int) (found []string) {
	reader, point, _ := d.reader(quorum)
	for !keys.Empty() {
		entries, next, err := reader.Scan(context.Background(), point, keys, page)
		d.must(err)
		for _, e := range entries {
			found = append(found, e.Key)
		}
		keys.Lo = next
	}
	return found
}

func (d *directory) entries(name string) []*record.Entry {
	entries, _, err := d.stores[name].Scan(span.Range{Lo: span.After(record.Low), Hi: record.High}, math.MaxInt, true)
	d.must(err)
	return entries
}

// expect compares the representatives with pictures: each gap's version, and between the gaps each
// entry's key and version.
func (d *directory) expect(pictures ...string) {
	d.t.Helper()
	for i, want := range pictures {
		name, got := string(rune('A'+i)), ""
		for _, e := range d.entries(name) {
			if got += fmt.Sprintf("(%d)", e.Gap); e.Key != record.High {
				got += fmt.Sprintf(" %s%d ", e.Key, e.Version)
			}
		}
		if got != want {
			d.t.Errorf("%s is %s, not %s", name, got, want)
		}
	}
}

func (d *directory) expectFromEveryPair(want ...string) {
	d.t.Helper()
	for _, pair := range []string{"AB", "AC", "BC"} {
		if got := d.list(pair, span.Range{Lo: "a", Hi: "z"}, 10); !slices.Equal(got, want) {
			d.t.Errorf("%s list %v, not %v", pair, got, want)
		}
	}
}

// figure5 builds figures 4 and 5. Versions here follow the commit order, where the paper counts
// them key by key.
func figure5(t *testing.T) *directory {
	d := newDirectory(t, 3, 2, 2)
	d.write("AB", "AB", put("a", "c"))
	d.expect("(0) a1 (0) c1 (0)", "(0) a1 (0) c1 (0)", "(0)")
	d.write("AC", "AC", put("b"))
	d.expect("(0) a1 (0) b2 (0) c1 (0)", "(0) a1 (0) c1 (0)", "(0) b2 (0)")
	d.expectFromEveryPair("a", "b", "c")
	return d
}

func TestFigure6AGapOutvotesALeftover(t *testing.T) {
	d := figure5(t)
	d.write("AB", "AB", remove("b"))
	d.expect("(0) a1 (3) c1 (0)", "(0) a1 (3) c1 (0)", "(0) b2 (0)")
	d.expectFromEveryPair("a", "c")
}

func TestFigures11And12ADeleteSuppliesNeighboursAndRemovesLeftovers(t *testing.T) {
	d := figure5(t)
	d.write("AC", "AC", remove("a"))
	d.expect("(3) b2 (0) c1 (0)", "(0) a1 (0) c1 (0)", "(3) b2 (0)")
	d.write("BC", "BC", remove("b"))
	d.expect("(3) b2 (0) c1 (0)", "(4) c1 (0)", "(4) c1 (0)")
	d.expectFromEveryPair("c")
}

func TestARealNeighbourTakesTwoRoundsPastAnyNumberOfLeftovers(t *testing.T) {
	d := newDirectory(t, 3, 2, 2)
	d.write("AB", "AB", put("a", "z"))
	for i := range 100 {
		d.write("AB", "AB", put(fmt.Sprint("m", i)))
		d.write("AC", "AC", remove(fmt.Sprint("m", i)))
	}
	d.write("AC", "AC", &wire.Txn{Clears: []*wire.Range{{Lo: "b", Hi: "y"}}})
	d.write("AB", "AB", put("c", "x"))
	for up, want := range map[bool]string{false: "c", true: "x"} {
		reader, point, via := d.reader("BC")
		e, err := reader.Neighbour(context.Background(), point, "m50", up)
		if d.must(err); e.Key != want || via.calls.Load() != 4 {
			t.Errorf("found %q in %d calls, not %q in two rounds of two", e.Key, via.calls.Load(), want)
		}
	}
}

// Directories 5.1: inserts, updates and deletes are equally likely, and quorums are random.
func TestSizeRatioAndDeleteListLength(t *testing.T) {
	for _, c := range []struct{ n, r, w int }{{3, 2, 2}, {5, 3, 3}} {
		d := newDirectory(t, c.n, c.r, c.w)
		rng := rand.New(rand.NewPCG(1, uint64(c.n)))
		quorum := func(size int) (names string) {
			for _, i := range rng.Perm(c.n)[:size] {
				names += string(rune('A' + i))
			}
			return names
		}
		var keys []string
		var entriesPerKey, deleteList, samples float64
		const initial, operations = 1000, 30000
		for i := range initial + operations {
			switch kind, at := rng.IntN(3), rng.IntN(max(1, len(keys))); {
			case i < initial || kind == 0:
				keys = append(keys, fmt.Sprintf("k%016x", rng.Uint64()))
				d.write(quorum(c.r), quorum(c.w), put(keys[len(keys)-1]))
			case kind == 1:
				d.write(quorum(c.r), quorum(c.w), put(keys[at]))
			default:
				d.write(quorum(c.r), quorum(c.w), remove(keys[at]))
				keys = slices.Delete(keys, at, at+1)
			}
			if i < initial+operations/3 || i%200 != 0 {
				continue
			}
			sorted := slices.Sorted(slices.Values(keys))
			if got := d.list(quorum(c.r), span.Range{Lo: "k", Hi: "l"}, 100); !slices.Equal(got, sorted) {
				t.Fatalf("a read quorum lists %d keys, and there are %d", len(got), len(sorted))
			}
			for name := range d.stores {
				entries := d.entries(name)
				entries = entries[:len(entries)-1]
				listed := 0
				for _, e := range entries {
					// A leftover is on the delete lists of the real keys on either side of it.
					if at, current := slices.BinarySearch(sorted, e.Key); !current {
						listed += min(at, 1) + min(len(sorted)-at, 1)
					}
				}
				entriesPerKey += float64(len(entries)) / float64(len(keys))
				deleteList += float64(listed) / float64(len(keys))
				samples++
			}
		}
		n, w := float64(c.n), float64(c.w)
		for name, pair := range map[string][2]float64{
			"entries per key":    {entriesPerKey / samples, 2 * (n + w) / (n + 3*w)},
			"delete list length": {deleteList / samples, 4 * (n - w) / (n + 3*w)},
		} {
			if t.Logf("%v: %s is %.3f, and by the paper %.3f", c, name, pair[0], pair[1]); math.Abs(pair[0]/pair[1]-1) > 0.05 {
				t.Errorf("%v: %s is more than 5%% off", c, name)
			}
		}
	}
}
