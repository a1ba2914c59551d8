package torture

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/record"
)

// contents is all that one node's store holds.
type contents struct {
	state    store.State
	entries  []*record.Entry
	payloads int   // that are there, and match their checksums
	lacking  error // about the first that is not
}

// compareStores kills every node of a healthy cluster, and requires that their stores are identical.
func (r *rig) compareStores() {
	r.awaitHealth()
	version := uint64(math.MaxUint64)
	for _, representative := range r.Status(0).Root().Representatives {
		version = min(version, representative.Version)
	}
	time.Sleep(time.Second) // for idle stores to write what they have merged
	r.note("comparing the stores")
	r.killAll(r.running())
	stores, dirs := map[string]contents{}, map[string]string{}
	for i := range r.Size() {
		dir := store.NewDir(filepath.Join(r.Data(i), "containers"), 8<<20, slog.Default())
		names, err := dir.List()
		r.must(err)
		if len(names) > 0 {
			dirs[r.Name(i)] = filepath.Join(r.Data(i), "containers", names[0])
			s, err := dir.Open(names[0])
			r.must(err)
			stores[r.Name(i)], err = readStore(s)
			r.must(errors.Join(err, s.Close()))
		}
	}
	if err := compare(stores, version); err != nil {
		r.t.Error(err)
		for name := range stores {
			r.run("cp", "-a", dirs[name], filepath.Join(r.evidence, "store-"+name))
		}
		r.t.FailNow()
	}
	for _, c := range stores {
		r.tally.entries += len(c.entries)
		r.tally.payloads += c.payloads
	}
}

func readStore(s *store.Store) (contents, error) {
	c := contents{state: s.State()}
	for keys := (span.Range{Lo: record.Low, Hi: span.After(record.High)}); !keys.Empty(); {
		page, next, err := s.Scan(keys, 1000, false)
		if err != nil {
			return c, err
		}
		c.entries, keys.Lo = append(c.entries, page...), next
	}
	for _, e := range c.entries {
		for _, ref := range e.Payloads {
			if data, err := s.Payload(ref); data != nil {
				c.payloads++
			} else if c.lacking == nil {
				c.lacking = errors.Join(fmt.Errorf("lacks payload %x of %q", ref.Id, e.Key), err)
			}
		}
	}
	return c, nil
}

// compare requires that every representative is complete through version, agrees with the most advanced one as far
// as it is complete, and has its payloads unless it is a witness.
func compare(stores map[string]contents, version uint64) error {
	var newest contents
	for _, name := range slices.Sorted(maps.Keys(stores)) {
		if stores[name].state.Complete > newest.state.Complete {
			newest = stores[name]
		}
	}
	members := newest.state.Point.GetRules().GetMembers()
	if len(members) < 2 {
		return errors.New("there are not two stores to compare")
	}
	for _, m := range members {
		c := stores[m.Node]
		err := c.agrees(newest)
		if c.state.Complete < version {
			err = fmt.Errorf("is complete through version %d, and was said to have %d", c.state.Complete, version)
		} else if err == nil && !m.Witness && !m.Upgraded {
			err = c.lacking
		}
		if err != nil {
			return fmt.Errorf("the store of %s %w", m.Node, err)
		}
	}
	return nil
}

// agrees excuses only what has changed since c was complete, since the last commit may not have reached every disk.
func (c contents) agrees(newest contents) error {
	for _, e := range slices.Concat(c.entries, newest.entries) {
		got, gotVersion := c.at(e.Key)
		want, wantVersion := newest.at(e.Key)
		if max(gotVersion, wantVersion) > c.state.Complete && c.state.Complete < newest.state.Point.GetVersion() {
			continue
		}
		if !proto.Equal(withoutGap(got), withoutGap(want)) {
			return fmt.Errorf("has {%v} at %q, where another has {%v}", got, e.Key, want)
		}
	}
	return nil
}

// withoutGap leaves out the one field that depends on whether an entry came with its batch or by repair.
func withoutGap(e *record.Entry) *record.Entry {
	return &record.Entry{Key: e.GetKey(), Version: e.GetVersion(), Value: e.GetValue(), Payloads: e.GetPayloads()}
}

// at returns the entry at key, if any, and the latest version that bears on it or on the gap below.
func (c contents) at(key string) (*record.Entry, uint64) {
	i, found := slices.BinarySearchFunc(c.entries, key, func(e *record.Entry, key string) int { return strings.Compare(e.Key, key) })
	if found {
		return c.entries[i], max(c.entries[i].Version, c.entries[i].Gap)
	} else if i < len(c.entries) {
		return nil, c.entries[i].Gap
	}
	return nil, 0
}
