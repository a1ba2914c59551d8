package store

import (
	"errors"
	"fmt"
	"iter"

	"votefs/store/base/span"
	"votefs/store/record"
)

// A payload stays for as long as its owner names it or an intent brings it. One that is named and
// absent is wanted, and repair fetches it.

// With maxPayloadReads under way the disk has stopped, and other copies are left to serve.
const maxPayloadReads = 512

// ErrCrowded says that a payload was not read, because too many reads are waiting for the disk.
var ErrCrowded = errors.New("too many reads are waiting for the disk")

// Payload returns the verified bytes that ref names, or nil if the store lacks them. If they are
// damaged, they become wanted.
func (s *Store) Payload(ref *record.Ref) ([]byte, error) {
	key := payloadSpace + ref.GetId()
	var c pendingWrite
	var unwritten bool
	defer s.payloadReads.Add(-1)
	if s.payloadReads.Add(1) > maxPayloadReads {
		return nil, ErrCrowded
	}
	err := s.outside(func() { c, unwritten = s.unwritten(key) }, func() (err error) {
		if !unwritten {
			c.data, err = s.disk.Get(key)
		}
		return err
	})
	if err == nil && c.data != nil && !ref.Matches(c.data) {
		err = fmt.Errorf("%w: wrong checksum in payload %x", ErrCorrupt, ref.GetId())
	}
	if errors.Is(err, ErrCorrupt) {
		return nil, errors.Join(err, s.locked(func() error {
			s.wantAgain(ref)
			return nil
		}))
	}
	return c.data, err
}

// wantAgain has a damaged payload fetched from another copy, unless it has been deleted meanwhile. It does not read
// the payload again, since a bad block can take seconds to fail.
func (s *Store) wantAgain(ref *record.Ref) {
	key := payloadSpace + ref.Id
	if _, changed := s.unwritten(key); !changed && !s.exists(wantSpace+ref.Id) && s.exists(key) {
		s.want(ref)
		s.damages.Add(1)
	}
}

// Wanted returns the missing payloads with ids above after, about maxBytes of them.
func (s *Store) Wanted(after string, maxBytes int) (refs []*record.Ref, err error) {
	keys := space(wantSpace)
	keys.Lo += span.After(after)
	err = s.synced(func(v View) error {
		var damage error
		if err := v.Ascend(keys, 0, func(key string, value []byte) bool {
			ref := &record.Ref{}
			damage = unseal(key, value, ref)
			refs, maxBytes = append(refs, ref), maxBytes-int(ref.Size)
			return damage == nil && maxBytes > 0 && len(refs) < maxPageEntries
		}); err != nil {
			return err
		}
		return damage
	})
	return refs, err
}

// Offer stores a payload if it is wanted.
func (s *Store) Offer(id string, data []byte) error {
	crc := record.Checksum(data)
	return s.locked(func() error {
		ref := &record.Ref{}
		if c, ok := s.unwritten(wantSpace + id); ok {
			ref, _ = c.record.(*record.Ref)
		} else if !s.read(wantSpace+id, ref) {
			ref = nil
		}
		if ref == nil {
			return nil
		}
		if len(data) != int(ref.Size) || crc != ref.Crc {
			return fmt.Errorf("%w: wrong checksum in payload %x", ErrCorrupt, id)
		}
		s.keep(id, data)
		return nil
	})
}

func (s *Store) keep(id string, data []byte) {
	s.dirty[payloadSpace+id] = pendingWrite{data: data}
	s.prefix.Shed, s.shedding = false, false
	s.unwant(id)
}

func (s *Store) want(ref *record.Ref) {
	s.dirty[wantSpace+ref.Id] = pendingWrite{record: ref}
	s.prefix.Wanted++
	s.wants++
}

func (s *Store) unwant(id string) {
	if s.prefix.Wanted > 0 && s.exists(wantSpace+id) {
		s.dirty[wantSpace+id] = pendingWrite{}
		s.prefix.Wanted--
	}
}

// transferPayloads accounts for an entry being replaced. Either may be nil.
func (s *Store) transferPayloads(old, replacement *record.Entry) {
	for _, ref := range old.GetPayloads() {
		if !replacement.Names(ref.Id) && s.carried[ref.Id] == 0 {
			s.dirty[payloadSpace+ref.Id] = pendingWrite{}
			s.unwant(ref.Id)
		}
	}
	for _, ref := range replacement.GetPayloads() {
		if !old.Names(ref.Id) && s.carried[ref.Id] == 0 && !s.exists(payloadSpace+ref.Id) && !s.exists(wantSpace+ref.Id) {
			s.want(ref)
		}
	}
}

// brought yields the payloads that came with an intent.
func brought(intent *record.Batch) iter.Seq[*record.Owned] {
	return func(yield func(*record.Owned) bool) {
		for _, fresh := range intent.Fresh {
			if !fresh.Absent && !yield(fresh) {
				return
			}
		}
	}
}

func (s *Store) uncarry(fresh *record.Owned) {
	id := fresh.GetRef().GetId()
	if s.carried[id]--; s.carried[id] == 0 {
		delete(s.carried, id)
	}
}

func (s *Store) dropUnowned(o *record.Owned) {
	if id := o.GetRef().GetId(); s.carried[id] == 0 && !s.get(o.Owner).Names(id) {
		s.dirty[payloadSpace+id] = pendingWrite{}
		s.unwant(id)
	}
}

// void sets the payloads of a void intent aside. If the epoch that voided it never commits, a later
// one may yet adopt that intent from a representative that has no payloads.
func (s *Store) void(b *record.Batch, epoch uint64) {
	for fresh := range brought(b) {
		s.uncarry(fresh)
		s.dirty[voidSpace+fresh.GetRef().GetId()] = pendingWrite{record: fresh}
		s.prefix.Voided = epoch
	}
}

// SweepVoided drops the payloads of void intents, once the map is complete through a commit of the
// epoch that voided them and so shows which are in use.
func (s *Store) SweepVoided() error {
	var voided uint64
	if err := s.locked(func() error {
		if p := s.prefix; record.EpochAt(p.Point.GetEpochs(), p.Complete) >= p.Voided {
			voided = p.Voided
		}
		return nil
	}); err != nil || voided == 0 {
		return err
	}
	if _, err := s.Sync(); err != nil {
		return err
	}
	return s.locked(func() error {
		if s.prefix.Voided != voided {
			return nil
		}
		s.fail(s.snapshot().Ascend(space(voidSpace), 0, func(key string, value []byte) bool {
			o := &record.Owned{}
			s.fail(unseal(key, value, o))
			s.dropUnowned(o)
			s.dirty[key] = pendingWrite{}
			return true
		}))
		s.prefix.Voided = 0
		return nil
	})
}
