package coordinator

// A snapshot is a committed entry that names its own version. The invariant: a batch that replaces or deletes an entry
// which some snapshot shows also puts that entry in wire.History, where it stays for as long as one does.

import (
	"context"
	"maps"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

const (
	// Looking for an entry that is about to be replaced reads so many, since its neighbours often follow.
	preserveAhead = 32
	// A batch trims so many entries, or entries of so many bytes. The next follows after twice the time that took, and trimPause.
	trimEntries, trimBytes = 1024, 1 << 20
	trimPause              = 2 * time.Millisecond
)

// history is the snapshots as they will be when every ordered batch has committed. Only the goroutine of sequence uses it.
type history struct {
	snapshots map[string]uint64 // by key
	versions  []uint64          // of those, in order
	trim      *wire.Trim        // as at wire.TrimKey
}

func (h *history) load(e *record.Entry) error {
	switch {
	case wire.Snapshots.Has(e.Key):
		h.snapshots[e.Key] = e.Version
		h.versions = slices.Sorted(maps.Values(h.snapshots))
	case e.Key == wire.TrimKey:
		h.trim = &wire.Trim{}
		return proto.Unmarshal(e.Value, h.trim)
	}
	return nil
}

// preserve returns the entries of history that a draft needs before it applies txns. It changes nothing.
func (h *history) preserve(ctx context.Context, d *draft, txns []*wire.Txn) (*wire.Txn, error) {
	kept := &wire.Txn{}
	if len(h.versions) == 0 {
		return kept, nil
	}
	var touched span.Set
	for _, txn := range txns {
		for _, r := range txn.Clears {
			touched.Add(r.Keys())
		}
		for _, e := range txn.Puts {
			touched.Add(span.Key(e.Key))
		}
	}
	for keys := range touched.All() {
		if err := d.each(ctx, keys.Intersect(wire.VersionedKeys), preserveAhead, func(e *record.Entry) bool {
			if e.Version <= h.versions[len(h.versions)-1] {
				kept.Puts = append(kept.Puts, wire.Past{Entry: e, Until: d.version}.Encode())
			}
			return true
		}); err != nil {
			return nil, err
		}
	}
	return kept, nil
}

func (h *history) shows(e *record.Entry) bool {
	past, ok := wire.DecodePast(e)
	if !ok {
		return true // a later release may know what it is
	}
	i, _ := slices.BinarySearch(h.versions, past.Version)
	return i < len(h.versions) && past.ShownAt(h.versions[i])
}

// trimStep applies to a draft the deletion of the next entries that no snapshot shows. If it fails, it has changed nothing.
func (h *history) trimStep(ctx context.Context, d *draft) error {
	if h.trim == nil {
		return nil
	}
	step, next := &wire.Txn{}, &wire.Trim{Again: h.trim.Again}
	var run *wire.Range
	entries, bytes := 0, 0
	if err := d.each(ctx, span.Range{Lo: h.trim.Next, Hi: wire.History.Hi}, trimEntries, func(e *record.Entry) bool {
		switch {
		case entries == trimEntries || bytes >= trimBytes:
			next.Next = e.Key
			return false
		case h.shows(e):
			run = nil
		case run == nil:
			run = wire.NewRange(span.Key(e.Key))
			step.Clears = append(step.Clears, run)
		default:
			run.Hi = span.After(e.Key)
		}
		entries, bytes = entries+1, bytes+e.Weight()
		return true
	}); err != nil {
		return err
	}
	d.apply(step)
	switch {
	case next.Next != "":
		h.setTrim(d, next)
	case next.Again:
		h.setTrim(d, &wire.Trim{Next: wire.History.Lo})
	default:
		h.trim = nil
		d.apply(&wire.Txn{Clears: []*wire.Range{wire.NewRange(span.Key(wire.TrimKey))}})
	}
	return nil
}

func (h *history) setTrim(d *draft, trim *wire.Trim) {
	h.trim = trim
	d.apply(putting(wire.TrimKey, trim))
}

func putting(key string, m proto.Message) *wire.Txn {
	value, _ := proto.Marshal(m) // which cannot fail on plain fields
	return &wire.Txn{Puts: []*record.Entry{{Key: key, Value: value}}}
}

// note takes in the snapshots that a draft's transactions make and remove. A new one shows all of that draft.
func (h *history) note(d *draft, txns []*wire.Txn) {
	var made, removed bool
	for _, txn := range txns {
		for _, r := range txn.Clears {
			if keys := r.Keys(); keys.Overlaps(wire.Snapshots) {
				maps.DeleteFunc(h.snapshots, func(key string, _ uint64) bool { return keys.Has(key) })
				removed = true
			}
		}
		for _, e := range txn.Puts {
			if wire.Snapshots.Has(e.Key) {
				made, removed = true, removed || h.snapshots[e.Key] != 0
				h.snapshots[e.Key] = d.version
			}
		}
	}
	if made || removed {
		h.versions = slices.Sorted(maps.Values(h.snapshots))
	}
	if removed && h.trim == nil {
		h.setTrim(d, &wire.Trim{Next: wire.History.Lo})
	} else if removed {
		h.setTrim(d, &wire.Trim{Next: h.trim.Next, Again: true})
	}
}
