// A payload has one owner, the entry that first named it, and any number of borrowers: copies of that entry, and its history.
//
// Invariant: a payload's bytes go only when no entry names it in a map that is whole. Facts merge in any order, so a store
// with a hole can hear that one entry has dropped a payload before it hears that another has kept it.

package store

import (
	"slices"

	"votefs/store/base/span"
	"votefs/store/record"
)

// sharing returns nil for a payload that has no borrowers.
func (p *payloadSet) sharing(id string) *record.Sharing {
	if !p.prefix.Sharing {
		return nil
	}
	return current[record.Sharing](p.buffer, sharingSpace+id)
}

// newlyNamed visits the payloads that e names and other does not, or not in the same way. Either may be nil.
func newlyNamed(e, other *record.Entry, visit func(*record.Ref)) {
	for i, ref := range e.GetPayloads() {
		same := func(o *record.Ref) bool { return o.Id == ref.Id && o.Borrowed == ref.Borrowed }
		if !slices.ContainsFunc(other.GetPayloads(), same) && !slices.ContainsFunc(e.Payloads[:i], same) {
			visit(ref)
		}
	}
}

// transfer accounts for an entry being replaced. Either may be nil. What the old one lets go of waits for settle.
func (p *payloadSet) transfer(old, replacement *record.Entry) {
	newlyNamed(replacement, old, p.adopt)
	newlyNamed(old, replacement, func(ref *record.Ref) { p.released = append(p.released, ref) })
}

// settle follows the last of the facts that came together, of which a later one may have kept what an earlier one dropped.
func (p *payloadSet) settle() {
	for _, ref := range p.released {
		p.release(ref)
	}
	p.released = nil
}

func (p *payloadSet) adopt(ref *record.Ref) {
	id := ref.Id
	unnamed := p.prefix.Doomed && p.buffer.exists(doomedSpace+id)
	if unnamed {
		p.buffer.delete(doomedSpace + id)
	}
	s := p.sharing(id)
	if s == nil && p.carried[id] == 0 && !p.buffer.exists(payloadSpace+id) && !p.buffer.exists(wantSpace+id) {
		p.want(ref)
		unnamed = true
	}
	// Bytes that are here for no known reason are taken to have their owner. At worst they then stay until an audit.
	switch {
	case ref.Borrowed:
		p.prefix.Sharing = true
		p.buffer.put(sharingSpace+id, &record.Sharing{Borrowers: s.GetBorrowers() + 1, Ownerless: unnamed || s.GetOwnerless()})
	case s != nil:
		p.buffer.put(sharingSpace+id, &record.Sharing{Borrowers: s.Borrowers})
	}
}

// release may be repeated for an owner, but not for a borrower.
func (p *payloadSet) release(ref *record.Ref) {
	id := ref.Id
	switch s := p.sharing(id); {
	case s == nil && !ref.Borrowed:
		p.free(id)
	case s == nil:
	case !ref.Borrowed:
		p.buffer.put(sharingSpace+id, &record.Sharing{Borrowers: s.Borrowers, Ownerless: true})
	case s.Borrowers > 1:
		p.buffer.put(sharingSpace+id, &record.Sharing{Borrowers: s.Borrowers - 1, Ownerless: s.Ownerless})
	default:
		p.buffer.delete(sharingSpace + id)
		if s.Ownerless {
			p.free(id)
		}
	}
}

// whole reports whether a map has all that had committed when its newest fact did.
func whole(p *record.Prefix) bool { return p.Complete >= max(p.Highest, p.Point.GetVersion()) }

// free drops a payload that no entry names or, while the map is not whole, dooms it.
func (p *payloadSet) free(id string) {
	switch {
	case p.carried[id] > 0: // its intent comes back to it
	case whole(p.prefix):
		p.drop(id)
	default:
		p.unwant(id)
		if p.buffer.exists(payloadSpace + id) {
			p.buffer.put(doomedSpace+id, &record.Doomed{Id: id, Version: max(p.prefix.Highest, p.prefix.Point.GetVersion())})
			p.prefix.Doomed = true
			p.dooms++
		}
	}
}

// SweepDoomed drops the payloads that went out of use while the map had a hole, and that filling it has not brought back
// into use. A full store may never be whole while others write. So one that has never seen a borrower asks only to be
// complete through the time when the payload went.
func (s *Store) SweepDoomed() error {
	p := &s.payloads
	var dooms uint64
	var due, left bool
	if err := s.locked(func() { dooms, due = p.dooms, p.prefix.Doomed && (whole(p.prefix) || !p.prefix.Sharing) }); err != nil || !due {
		return err
	}
	for rest := space(doomedSpace); !rest.Empty(); {
		var page []*record.Doomed
		if err := s.synced(func(v View) error {
			return ascendRecords(v, rest, 0, func(d *record.Doomed) bool {
				page = append(page, d)
				return len(page) < maxPageEntries
			})
		}); err != nil {
			return err
		}
		if len(page) == 0 {
			break
		}
		rest.Lo = span.After(doomedSpace + page[len(page)-1].Id)
		if err := s.locked(func() {
			for _, d := range page {
				switch d = current[record.Doomed](p.buffer, doomedSpace+d.Id); {
				case d == nil:
				case p.carried[d.Id] == 0 && (whole(p.prefix) || !p.prefix.Sharing && p.prefix.Complete >= d.Version):
					p.buffer.delete(doomedSpace + d.Id)
					p.drop(d.Id)
				default:
					left = true
				}
			}
		}); err != nil {
			return err
		}
	}
	if err := s.locked(func() { p.prefix.Doomed = left || p.dooms != dooms }); err != nil {
		return err
	}
	_, err := s.Sync()
	return err
}
