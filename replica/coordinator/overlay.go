package coordinator

// From transactions to a batch's facts (replicated directories 4.2). Each deletion becomes a gap between its real neighbours,
// as they will be once every earlier batch has committed, and carries both of them.

import (
	"context"
	"maps"
	"slices"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// overlay is the map as it will be when every ordered batch has committed. It knows all the keys that
// have changed since base, so the rest can be read from representatives in any state from base on.
// Only the goroutine of sequence uses it.
type overlay struct {
	reader *suite.Reader
	base   *record.Point
	state  span.Partial[*record.Entry]
}

func newOverlay(reader *suite.Reader, base *record.Point, uncommitted []*slot) *overlay {
	o := &overlay{reader: reader, base: base}
	for _, s := range uncommitted {
		for _, g := range s.batch.Facts.GetGaps() {
			o.state.Clear(span.Range{Lo: span.After(g.Low), Hi: g.High})
		}
		for _, e := range s.batch.Facts.GetEntries() {
			o.state.Put(e.Key, e)
		}
	}
	return o
}

// below returns the real predecessor of key.
func (o *overlay) below(ctx context.Context, key string) (*record.Entry, error) {
	for {
		e, unknown := o.state.Below(key)
		if e != nil {
			return e, nil
		}
		e, err := o.reader.Neighbour(ctx, o.base, unknown.Hi, false)
		if err != nil {
			return nil, err
		}
		o.learn(unknown, span.Range{Lo: e.Key, Hi: unknown.Hi}, e)
	}
}

// from returns the first real entry at or above key.
func (o *overlay) from(ctx context.Context, key string) (*record.Entry, error) {
	for {
		e, unknown := o.state.From(span.Range{Lo: key, Hi: span.After(record.High)})
		if e != nil {
			return e, nil
		}
		e, err := o.reader.Neighbour(ctx, o.base, unknown.Lo, true)
		if err != nil {
			return nil, err
		}
		o.learn(unknown, span.Range{Lo: unknown.Lo, Hi: span.After(e.Key)}, e)
	}
}

// learn records that e is the only entry in searched. That is to be believed only within unknown.
func (o *overlay) learn(unknown, searched span.Range, e *record.Entry) {
	o.state.Clear(unknown.Intersect(searched))
	if unknown.Has(e.Key) {
		o.state.Put(e.Key, e)
	}
}

// each visits the entries of keys until visit returns false. What it has to read, it reads ahead by about so many.
func (o *overlay) each(ctx context.Context, keys span.Range, ahead int, visit func(*record.Entry) bool) error {
	for !keys.Empty() {
		if known, ok := o.state.Known().Find(keys.Lo); ok {
			if !o.state.Ascend(keys.Intersect(known), func(_ string, e *record.Entry) bool { return visit(e) }) {
				break
			}
			keys.Lo = known.Hi
			continue
		}
		unknown := span.Range{Lo: keys.Lo, Hi: record.High}
		if next, ok := o.state.Known().Above(keys.Lo); ok {
			unknown.Hi = next.Lo
		}
		entries, next, err := o.reader.Scan(ctx, o.base, unknown, ahead)
		if err != nil {
			return err
		}
		o.state.Clear(span.Range{Lo: keys.Lo, Hi: next})
		for _, e := range entries {
			o.state.Put(e.Key, e)
		}
		if next < keys.Hi {
			ahead = min(2*ahead, trimEntries)
		}
	}
	return nil
}

// draft reduces the transactions of one batch to their net effect.
type draft struct {
	*overlay
	version  uint64
	put      map[string]bool
	cleared  span.Set
	payloads map[string][]byte
	owners   map[string]*record.Owned // of those payloads
}

func (o *overlay) draft(version uint64) *draft {
	return &draft{overlay: o, version: version, put: map[string]bool{}, payloads: map[string][]byte{}, owners: map[string]*record.Owned{}}
}

func (d *draft) apply(txn *wire.Txn) {
	for _, p := range txn.Payloads {
		d.payloads[p.Id] = p.Data
	}
	for _, r := range txn.Clears {
		d.state.Clear(r.Keys())
		d.cleared.Add(r.Keys())
	}
	for _, e := range txn.Puts {
		d.state.Put(e.Key, &record.Entry{Key: e.Key, Version: d.version, Value: e.Value, Payloads: e.Payloads})
		d.cleared.Remove(span.Key(e.Key))
		d.put[e.Key] = true
		for _, ref := range e.Payloads {
			if !ref.Borrowed && d.payloads[ref.Id] != nil && d.owners[ref.Id] == nil {
				d.owners[ref.Id] = &record.Owned{Owner: e.Key, Ref: ref}
			}
		}
	}
}

// finish fills in s. Payloads that the batch itself has overwritten are left out. It may be called again if it fails.
func (d *draft) finish(ctx context.Context, s *slot) error {
	facts := &record.Facts{}
	entries := map[string]*record.Entry{}
	var high *record.Entry
	for r := range d.cleared.All() {
		if high != nil && r.Hi <= high.Key {
			continue // within the last gap
		}
		low, err := d.below(ctx, r.Lo)
		if err != nil {
			return err
		}
		if high, err = d.from(ctx, r.Hi); err != nil {
			return err
		}
		entries[low.Key], entries[high.Key] = low, high
		facts.Gaps = append(facts.Gaps, &record.Gap{Low: low.Key, High: high.Key, Version: d.version})
	}
	for key := range d.put {
		if e, _ := d.state.Get(key); e != nil {
			entries[key] = e
		}
	}
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		e := entries[key]
		facts.Entries = append(facts.Entries, e)
		for _, ref := range e.Payloads {
			if owned := d.owners[ref.Id]; owned != nil {
				s.batch.Fresh, s.payloads = append(s.batch.Fresh, owned), append(s.payloads, d.payloads[ref.Id])
				delete(d.owners, ref.Id) // it may have borrowers too
			}
		}
	}
	s.batch.Facts = facts
	return nil
}
