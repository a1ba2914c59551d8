package store_test

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/memdisk"
	"votefs/store/record"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func payloadOf(id string) []byte { return []byte("bytes of " + id) }

func entry(key string, version uint64) *record.Entry {
	id := fmt.Sprint(key, "@", version)
	ref := &record.Ref{Id: id, Size: uint32(len(payloadOf(id))), Crc: record.Checksum(payloadOf(id))}
	return &record.Entry{Key: key, Version: version, Value: []byte(id), Payloads: []*record.Ref{ref}}
}

// truth makes the batches that a coordinator would.
type truth struct {
	entries map[string]*record.Entry
	batches []*record.Batch
}

func newTruth() *truth {
	return &truth{entries: map[string]*record.Entry{record.Low: {Key: record.Low}, record.High: {Key: record.High}}}
}

func (tr *truth) next(clear span.Range, puts ...string) *record.Batch {
	b := &record.Batch{Epoch: 1, Version: uint64(len(tr.batches) + 1), Facts: &record.Facts{}}
	for _, key := range puts {
		if !clear.Has(key) && tr.entries[key].GetVersion() != b.Version {
			e := entry(key, b.Version)
			tr.entries[key] = e
			b.Facts.Entries, b.Fresh = append(b.Facts.Entries, e), append(b.Fresh, &record.Owned{Owner: key, Ref: e.Payloads[0]})
		}
	}
	if !clear.Empty() {
		maps.DeleteFunc(tr.entries, func(key string, _ *record.Entry) bool { return clear.Has(key) })
		keys := slices.Sorted(maps.Keys(tr.entries))
		i, _ := slices.BinarySearch(keys, clear.Lo)
		b.Facts.Entries = append(b.Facts.Entries, tr.entries[keys[i-1]], tr.entries[keys[i]])
		b.Facts.Gaps = []*record.Gap{{Low: keys[i-1], High: keys[i], Version: b.Version}}
	}
	tr.batches = append(tr.batches, b)
	return b
}

func (tr *truth) random(rng *rand.Rand) *record.Batch {
	key := func(i int) string { return fmt.Sprintf("k%02d", i) }
	lo := rng.IntN(40)
	return tr.next(span.Range{Lo: key(lo), Hi: key(lo + rng.IntN(4))}, key(rng.IntN(40)), key(rng.IntN(40)))
}

func (tr *truth) point() *record.Point {
	return &record.Point{Version: uint64(len(tr.batches)), Epochs: []*record.Epoch{{Number: 1, First: 1}}}
}

func appendBatch(s *store.Store, epoch, committed uint64, b *record.Batch) error {
	var payloads [][]byte
	for _, fresh := range b.Fresh {
		payloads = append(payloads, payloadOf(fresh.Ref.Id))
	}
	return s.Append(epoch, committed, b, payloads)
}

func (tr *truth) compare(t *testing.T, s *store.Store) {
	t.Helper()
	var got, want []string
	for keys := (span.Range{Lo: record.Low, Hi: span.After(record.High)}); !keys.Empty(); {
		entries, next, err := s.Scan(keys, 7, false)
		check(err)
		for _, e := range entries {
			got = append(got, fmt.Sprintf("%s@%d=%s", e.Key, e.Version, e.Value))
		}
		keys.Lo = next
	}
	sorted := slices.Sorted(maps.Keys(tr.entries))
	for _, key := range sorted {
		want = append(want, fmt.Sprintf("%s@%d=%s", key, tr.entries[key].Version, tr.entries[key].Value))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the map is\n%q\nand should be\n%q", got, want)
	}
	for i := 1; i < len(sorted); i += 1 + len(sorted)/50 {
		if e, _, err := s.Neighbour(sorted[i], false, true); err != nil || e.Key != sorted[i-1] {
			t.Fatalf("below %q is %q, not %q: %v", sorted[i], sorted[i-1], e.GetKey(), err)
		}
	}
}

// onBothDisks gives a test a way to open a store, which restarts it if it is given one.
func onBothDisks(t *testing.T, test func(t *testing.T, open func(*store.Store) *store.Store)) {
	t.Run("memory", func(t *testing.T) {
		disks := map[*store.Store]*memdisk.Device{nil: memdisk.New(nil)}
		test(t, func(old *store.Store) *store.Store {
			disk := disks[old].Crash()
			s := must(store.New(disk))
			disks[s] = disk
			return s
		})
	})
	t.Run("files", func(t *testing.T) {
		dirs := map[*store.Store]string{}
		test(t, func(old *store.Store) *store.Store {
			dir := t.TempDir()
			if old != nil {
				dir = dirs[old]
				check(old.Close())
			}
			s := must(store.Open(dir, slog.Default()))
			dirs[s] = dir
			t.Cleanup(func() { check(s.Close()) })
			return s
		})
	})
}

func TestFactsMergeInAnyOrderAnyNumberOfTimes(t *testing.T) {
	for seed := range uint64(300) {
		rng, tr := rand.New(rand.NewPCG(seed, 0)), newTruth()
		for range 60 {
			tr.random(rng)
		}
		s := must(store.New(memdisk.New(nil)))
		for _, i := range rng.Perm(2 * len(tr.batches)) {
			check(s.Merge(tr.batches[i/2].Facts))
		}
		tr.compare(t, s)
		if got, want := s.State().Wanted, uint64(len(tr.entries)-2); got != want {
			t.Fatalf("%d payloads are wanted, and %d are named", got, want)
		}
	}
}

func TestTheMapFollowsItsStreamAcrossRestarts(t *testing.T) {
	onBothDisks(t, func(t *testing.T, open func(*store.Store) *store.Store) {
		rng, tr, s := rand.New(rand.NewPCG(1, 0)), newTruth(), open(nil)
		check(s.Follow(1, tr.point().Epochs, nil, 1))
		for i := range 1200 {
			b := tr.random(rng)
			check(appendBatch(s, 1, b.Version-1, b))
			must(s.Sync())
			if i%200 == 199 {
				s = open(s) // with b as an intent
				check(s.Learn(tr.point()))
				tr.compare(t, s)
			}
		}
		for _, b := range tr.batches {
			for _, fresh := range b.Fresh {
				if kept := must(s.Payload(fresh.Ref)) != nil; kept != tr.entries[fresh.Owner].Names(fresh.Ref.Id) {
					t.Fatalf("payload %s: kept is %v", fresh.Ref.Id, kept)
				}
			}
		}
	})
}

func TestWritesLargerThanTheJournalOrTheWindow(t *testing.T) {
	onBothDisks(t, func(t *testing.T, open func(*store.Store) *store.Store) {
		tr, s := newTruth(), open(nil)
		check(s.Follow(1, tr.point().Epochs, nil, 1))
		var keys []string
		for i := range 40000 {
			keys = append(keys, fmt.Sprintf("k%05d", i))
		}
		for _, b := range []*record.Batch{tr.next(span.Range{}, keys...), tr.next(span.Range{Lo: keys[5], Hi: keys[39990]})} {
			check(appendBatch(s, 1, b.Version, b))
			must(s.Sync())
		}
		tr.compare(t, s)
		tr.compare(t, open(s))
	})
}

func TestRepairCarriesOnlyWhatChanged(t *testing.T) {
	onBothDisks(t, func(t *testing.T, open func(*store.Store) *store.Store) {
		rng, tr, ahead, behind := rand.New(rand.NewPCG(2, 0)), newTruth(), open(nil), open(nil)
		stream := func(b *record.Batch, to ...*store.Store) {
			for _, s := range to {
				check(s.Follow(1, tr.point().Epochs, nil, 1))
				check(appendBatch(s, 1, b.Version, b))
				must(s.Sync())
			}
		}
		for i := range 200 {
			var keys []string
			for j := range 50 {
				keys = append(keys, fmt.Sprint("old", i, "/", j))
			}
			stream(tr.next(span.Range{}, keys...), ahead, behind)
			stream(tr.random(rng), ahead, behind)
		}
		for range 30 {
			stream(tr.random(rng), ahead)
		}
		stream(tr.next(span.Range{Lo: "old7", Hi: "old8"}), ahead)

		since := behind.State().Complete
		check(behind.Follow(1, tr.point().Epochs, tr.point(), tr.point().Version+1))
		if state := behind.State(); state.Complete != since || state.Last != tr.point().Version {
			t.Fatalf("after rejoining with a hole: %+v", state)
		}
		facts, next, err := ahead.Changes(since, record.Low)
		if check(err); next <= record.High || len(facts.Entries) > 50 {
			t.Fatalf("a few changes among 10,000 entries take %d entries, and a page that ends at %q", len(facts.Entries), next)
		}
		check(behind.Merge(facts))
		check(behind.Repaired(tr.point().Version))
		tr.compare(t, behind)
		if behind.State().DataThrough() != 0 {
			t.Fatal("it has all its data without its payloads")
		}
		for _, ref := range must(behind.Wanted("", 1<<20)) {
			if err := behind.Offer(ref.Id, []byte("other bytes")); !errors.Is(err, store.ErrCorrupt) {
				t.Fatalf("a wrong payload gave %v", err)
			}
			check(behind.Offer(ref.Id, must(ahead.Payload(ref))))
		}
		if got := behind.State().DataThrough(); got != tr.point().Version {
			t.Fatalf("it has all its data through %d, not %d", got, tr.point().Version)
		}
	})
}

func TestAPromiseSurvivesAndRefusesLowerEpochs(t *testing.T) {
	onBothDisks(t, func(t *testing.T, open func(*store.Store) *store.Store) {
		tr, s := newTruth(), open(nil)
		check(s.Follow(1, tr.point().Epochs, nil, 1))
		check(appendBatch(s, 1, 0, tr.next(span.Range{}, "a")))
		if _, intents, err := s.Promise(5); err != nil || len(intents) != 1 {
			t.Fatalf("the promise came with %v, %v", intents, err)
		}
		s = open(s)
		_, _, again := s.Promise(5)
		for _, err := range []error{again, s.Follow(4, nil, nil, 1), appendBatch(s, 1, 0, tr.next(span.Range{}, "b"))} {
			if !errors.Is(err, store.ErrSuperseded) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestVoidPayloadsStayUntilALaterEpochCommits(t *testing.T) {
	tr, s := newTruth(), must(store.New(memdisk.New(nil)))
	check(s.Follow(1, tr.point().Epochs, nil, 1))
	void := tr.next(span.Range{}, "a")
	check(appendBatch(s, 1, 0, void))
	check(s.Follow(2, []*record.Epoch{{Number: 2, First: 1}}, nil, 1))
	for committed := range uint64(2) {
		check(s.Append(2, committed, &record.Batch{Epoch: 2, Version: 1}, nil))
		check(s.SweepVoided())
		if kept := must(s.Payload(void.Fresh[0].Ref)) != nil; kept != (committed == 0) {
			t.Errorf("with the commit point at %d, kept is %v", committed, kept)
		}
	}
	newTruth().compare(t, s)
}

func TestVoidPayloadsAreSweptAfterARestart(t *testing.T) {
	onBothDisks(t, func(t *testing.T, open func(*store.Store) *store.Store) {
		tr, s := newTruth(), open(nil)
		check(s.Follow(1, tr.point().Epochs, nil, 1))
		void := tr.next(span.Range{}, "a")
		check(appendBatch(s, 1, 0, void))
		check(s.Follow(2, []*record.Epoch{{Number: 2, First: 1}}, nil, 1))
		check(s.Append(2, 1, &record.Batch{Epoch: 2, Version: 1}, nil))
		must(s.Sync())
		s = open(s)
		if must(s.Payload(void.Fresh[0].Ref)) == nil {
			t.Fatal("the payload has gone before the sweep")
		}
		check(s.SweepVoided())
		if must(s.Payload(void.Fresh[0].Ref)) != nil {
			t.Error("the payload has outlasted the sweep")
		}
	})
}

func TestLearningACommitPointMergesNoIntentThatItDisowns(t *testing.T) {
	tr, s := newTruth(), must(store.New(memdisk.New(nil)))
	check(s.Follow(1, tr.point().Epochs, nil, 1))
	check(appendBatch(s, 1, 0, tr.next(span.Range{}, "a")))
	check(appendBatch(s, 1, 0, tr.next(span.Range{}, "b")))
	// Epoch 2 has adopted the first batch, and committed its own in place of the second.
	check(s.Learn(&record.Point{Version: 2, Epochs: []*record.Epoch{{Number: 1, First: 1}, {Number: 2, First: 2}}}))
	if got := s.State().Point.GetVersion(); got != 1 {
		t.Errorf("the commit point is %d, not 1", got)
	}
	delete(tr.entries, "b")
	tr.compare(t, s)
}

func TestAWrongPayloadOfTheRightSizeIsRefused(t *testing.T) {
	s, e := must(store.New(memdisk.New(nil))), entry("a", 1)
	check(s.Merge(&record.Facts{Entries: []*record.Entry{e}}))
	id := e.Payloads[0].Id
	data := payloadOf(id)
	data[0] ^= 1
	if err := s.Offer(id, data); !errors.Is(err, store.ErrCorrupt) || s.State().Wanted != 1 {
		t.Errorf("got %v, and %d payloads are wanted", err, s.State().Wanted)
	}
}

func TestDamageIsReportedAndNeverReturned(t *testing.T) {
	tr, disk := newTruth(), memdisk.New(nil)
	s := must(store.New(disk))
	check(s.Follow(1, tr.point().Epochs, nil, 1))
	b := tr.next(span.Range{}, "a")
	check(appendBatch(s, 1, 1, b))
	check(s.Close())
	for _, key := range []string{"ea", "p" + b.Fresh[0].Ref.Id} {
		value := slices.Clone(must(disk.Get(key)))
		value[len(value)-1] ^= 1
		check(disk.Write([]record.Write{{Key: key, Value: value}}))
	}
	s = must(store.New(disk))
	if data, err := s.Payload(b.Fresh[0].Ref); data != nil || !errors.Is(err, store.ErrCorrupt) {
		t.Errorf("a damaged payload gave %q, %v", data, err)
	}
	id := b.Fresh[0].Ref.Id
	if check(s.Offer(id, payloadOf(id))); string(must(s.Payload(b.Fresh[0].Ref))) != string(payloadOf(id)) {
		t.Error("a damaged payload was not repaired")
	}
	if _, _, err := s.Scan(span.Key("a"), 1, false); !errors.Is(err, store.ErrCorrupt) {
		t.Errorf("a damaged entry gave %v", err)
	}
	if _, _, err := s.Promise(9); !errors.Is(err, store.ErrCorrupt) {
		t.Errorf("a damaged store went on voting: %v", err)
	}
}

func TestWriteCountsAreSavedWithoutRaisingTheStoresOwn(t *testing.T) {
	disk := memdisk.New(func() {})
	s := must(store.New(disk))
	check(s.Follow(1, nil, &record.Point{Version: 1, Rules: &record.Rules{Members: []*record.Member{{Node: "b", Disk: 2}}}}, 3))
	must(s.Sync())
	own := s.WriteCount().Stamp
	if news, restored := s.CheckRollback([]*record.WriteCount{{Disk: 2, Stamp: 40}}); !news || restored {
		t.Fatalf("news is %v, and restored %v", news, restored)
	}
	check(s.SaveSeen())
	stamp := disk.Stamp()
	check(s.SaveSeen())
	if s.WriteCount().Stamp != own || disk.Stamp() != stamp {
		t.Errorf("the store's count went from %d to %d, and saving again wrote %d times", own, s.WriteCount().Stamp, disk.Stamp()-stamp)
	}
	if seen := must(store.New(disk.Crash())).Seen(); len(seen) != 1 || seen[0].Stamp != 40 {
		t.Errorf("after a crash the store has seen %v", seen)
	}
}
