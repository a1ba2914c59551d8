package store

import (
	"context"
	"errors"
	"fmt"

	"votefs/store/base/span"
	"votefs/store/record"
)

// A scrub reads the disk itself, and not the window, which would hide damage until the next restart.

const (
	maxListedEntries      = 1024
	maxListedPayloadBytes = 16 << 20 // that the entries of one page name
)

// Listing is a page of the map on disk.
type Listing struct {
	Entries  []*record.Entry // those below Next and then the first beyond, which carries the last gap's version
	Next     string
	Complete uint64 // the state that they were read from has no hole up to this version
}

// Flaw is a payload that the store names and cannot serve. It is wanted by now.
type Flaw struct {
	Owner     string
	Ref       *record.Ref
	Damaged   bool
	Forgotten bool // it was neither present nor wanted
}

func prefixIn(v View) (*record.Prefix, error) {
	_, value, err := v.Last(span.Key(prefixKey))
	if err != nil {
		return nil, err
	}
	prefix := &record.Prefix{}
	return prefix, unseal(prefixKey, value, prefix)
}

// VerifyDisk checks the checksums of the disk's own files.
func (s *Store) VerifyDisk() error { return s.stopIfDamaged(s.outside(func() {}, s.disk.Verify)) }

// List returns the first page of keys, each record verified.
func (s *Store) List(keys span.Range) (page Listing, err error) {
	err = s.synced(func(v View) error {
		prefix, err := prefixIn(v)
		if err != nil {
			return err
		}
		page = Listing{Next: keys.Hi, Complete: prefix.Complete}
		bytes, payloadBytes, bounded := 0, 0, false
		err = ascendRecords(v, onDisk(span.Range{Lo: keys.Lo, Hi: aboveHigh}), 0, func(e *record.Entry) bool {
			page.Entries, bounded = append(page.Entries, e), e.Key >= page.Next || e.Key == record.High
			if bounded {
				return false
			}
			for _, ref := range e.Payloads {
				payloadBytes += int(ref.Size)
			}
			bytes += e.Weight()
			if len(page.Entries) == maxListedEntries || bytes >= maxPageBytes || payloadBytes >= maxListedPayloadBytes {
				page.Next = span.After(e.Key)
			}
			return true
		})
		if err == nil && !bounded {
			err = fmt.Errorf("%w: the map breaks off after %q", ErrCorrupt, keys.Lo)
		}
		return err
	})
	return page, err
}

// Restore puts back entries that the store has lost, and returns those. Each must have been current at
// horizon, a version that the store is complete through. A gap does not outrank them unless it is newer
// than that, since the gap that has closed over a lost entry is often newer than the entry.
func (s *Store) Restore(entries []*record.Entry, horizon uint64) (restored []*record.Entry, err error) {
	err = s.locked(func() {
		if s.prefix.Complete < horizon {
			return
		}
		for _, e := range entries {
			old := s.entries.get(e.Key)
			gap := old.GetGap()
			if old == nil {
				gap = s.entries.ceiling(e.Key).GetGap()
			}
			if e.Version > horizon || old.GetVersion() > e.Version || old == nil && gap > horizon {
				continue
			}
			s.entries.set(withGap(e, gap))
			s.payloads.transfer(old, e)
			restored = append(restored, e)
		}
		s.payloads.settle()
	})
	if err == nil {
		_, err = s.Sync()
	}
	return restored, err
}

// VerifyPayloads reads every payload that the entries of keys name. It returns how many bytes were good,
// and the rest. A witness lacks its payloads by design, so there only a forgotten one is a flaw.
func (s *Store) VerifyPayloads(ctx context.Context, keys span.Range) (bytes uint64, flaws []Flaw, err error) {
	for !keys.Empty() {
		page, err := s.List(keys)
		if err != nil {
			return bytes, flaws, err
		}
		for _, e := range page.Entries {
			if e.Key >= page.Next {
				break
			}
			for _, ref := range e.Payloads {
				data, err := s.Payload(ref)
				bytes += uint64(len(data))
				if data == nil && (err == nil || errors.Is(err, ErrCorrupt)) {
					flaws, err = s.addFlaw(flaws, Flaw{Owner: e.Key, Ref: ref, Damaged: err != nil})
				}
				if err = errors.Join(err, ctx.Err()); err != nil {
					return bytes, flaws, err
				}
			}
		}
		keys.Lo = page.Next
	}
	return bytes, flaws, nil
}

// addFlaw adds a payload that could not be read, unless it has been deleted or fetched meanwhile.
func (s *Store) addFlaw(flaws []Flaw, f Flaw) ([]Flaw, error) {
	err := s.locked(func() {
		id := f.Ref.Id
		wanted := s.buffer.exists(wantSpace + id)
		f.Forgotten = !wanted && s.entries.get(f.Owner).Names(id) && !s.buffer.exists(payloadSpace+id)
		if f.Forgotten {
			s.payloads.want(f.Ref)
		}
		if f.Forgotten || wanted && !s.prefix.Witness {
			flaws = append(flaws, f)
		}
	})
	return flaws, err
}
