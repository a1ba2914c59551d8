// Every read quorum meets every write quorum, so for each key the highest version among a read quorum's entries and
// gaps is the current one (replicated directories 3 and 4.2).

package suite

import (
	"context"
	"iter"
	"slices"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// Page is the entries of a range of keys that lie below Next.
type Page struct {
	Entries []*record.Entry
	Next    string

	from  string
	lists [][]*record.Entry // as each representative gave them
}

// Scan returns the entries of keys that lie below next, about limit of them, as of point or later.
func (r *Reader) Scan(ctx context.Context, point *record.Point, keys span.Range, limit int) (entries []*record.Entry, next string, err error) {
	page, err := r.ScanPage(ctx, point, keys, limit, false)
	return page.Entries, page.Next, err
}

// ScanPage is Scan. With gaps, it also asks for the version of the gap in which the page ends.
func (r *Reader) ScanPage(ctx context.Context, point *record.Point, keys span.Range, limit int, gaps bool) (Page, error) {
	scan := &wire.Scan{Keys: wire.NewRange(keys), Limit: uint32(limit), Gaps: gaps}
	replies, err := r.ask(ctx, &wire.Read{Point: point, Scan: scan}, foreground)
	if err != nil {
		return Page{}, err
	}
	page := Page{Next: keys.Hi, from: keys.Lo}
	for _, reply := range replies {
		page.Next, page.lists = min(page.Next, reply.Next), append(page.lists, reply.GetFacts().GetEntries())
	}
	page.Entries = current(slices.Clone(page.lists), page.Next)
	return page, nil
}

// Newest returns a version above which nothing has been written or deleted in a page that was read with gaps.
func (p Page) Newest() (version uint64) {
	for _, e := range slices.Concat(p.lists...) {
		version = max(version, e.Gap)
		if e.Key < p.Next {
			version = max(version, e.Version)
		}
	}
	return version
}

// GapsAbove yields ranges that cover every gap of the page whose version is higher than the one given,
// or was not told.
func (p Page) GapsAbove(version uint64) iter.Seq[span.Range] {
	return func(yield func(span.Range) bool) {
		for _, list := range p.lists {
			from := p.from
			for _, e := range list {
				if gap := (span.Range{Lo: from, Hi: min(e.Key, p.Next)}); e.Gap > version && !gap.Empty() && !yield(gap) {
					return
				}
				from = span.After(e.Key)
			}
			if from < p.Next && !yield(span.Range{Lo: from, Hi: p.Next}) {
				return
			}
		}
	}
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
