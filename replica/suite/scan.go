package suite

import (
	"context"

	"votefs/replica/wire"
	"votefs/store/record"
	"votefs/store/span"
)

// Scan returns the entries of keys that lie below next, about limit of them, as of point or later.
func (r *Reader) Scan(ctx context.Context, point *record.Point, keys span.Range, limit int) (entries []*record.Entry, next string, err error) {
	scan := &wire.Scan{Keys: wire.NewRange(keys), Limit: uint32(limit)}
	replies, err := r.ask(ctx, &wire.Read{Point: point, Scan: scan}, foreground)
	if err != nil {
		return nil, "", err
	}
	next = keys.Hi
	lists := make([][]*record.Entry, len(replies))
	for i, reply := range replies {
		next, lists[i] = min(next, reply.Next), reply.GetFacts().GetEntries()
	}
	return current(lists, next), next, nil
}

// current merges the representatives' entries below next. Each list runs at least as far as next, so
// that where it lacks a key, its following entry gives the version of the gap that covers the key.
func current(lists [][]*record.Entry, next string) (entries []*record.Entry) {
	for {
		key := next
		for _, list := range lists {
			if len(list) > 0 {
				key = min(key, list[0].Key)
			}
		}
		if key == next {
			return entries
		}
		var newest *record.Entry
		var gap uint64
		for i, list := range lists {
			switch {
			case len(list) == 0:
			case list[0].Key != key:
				gap = max(gap, list[0].Gap)
			default:
				if newest == nil || list[0].Version > newest.Version {
					newest = list[0]
				}
				lists[i] = list[1:]
			}
		}
		if newest.Version >= gap {
			entries = append(entries, newest)
		}
	}
}

// Changes returns a page of the facts newer than since, which takes in all of them up to point for
// the keys from from up to next.
func (r *Reader) Changes(ctx context.Context, point *record.Point, since uint64, from string) (pages []*record.Facts, next string, err error) {
	replies, err := r.ask(ctx, &wire.Read{Point: point, Changes: &wire.Changes{Since: since, From: from}}, background)
	next = span.After(record.High)
	for _, reply := range replies {
		pages, next = append(pages, reply.Facts), min(next, reply.Next)
	}
	return pages, next, err
}
