// Invariant: a payload stays for as long as an entry names it or an intent brings it. One that is named and
// absent is wanted, and repair fetches it.

package store

import (
	"errors"
	"fmt"
	"iter"
	"sync/atomic"

	"votefs/store/base/span"
	"votefs/store/record"
)

// payloadSet keeps account of the payloads. Store.mu guards it, except for damages.
type payloadSet struct {
	buffer   *writeBuffer
	prefix   *record.Prefix // for Wanted, Voided, Shed, Sharing and Doomed
	carried  map[string]int // for each payload, how many intents bring it
	wants    uint64         // as in State
	shedding bool           // no payload has come since Shed began its pass
	released []*record.Ref  // by the facts that are being merged
	dooms    uint64         // how many have been doomed since the store was opened
	damages  atomic.Uint64
}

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
	reads := s.payloadReads.Add(1)
	defer s.payloadReads.Add(-1)
	if reads > maxPayloadReads {
		return nil, ErrCrowded
	}
	err := s.outside(func() { c, unwritten = s.buffer.unwritten(key) }, func() (err error) {
		if !unwritten {
			c.data, err = s.disk.Get(key)
		}
		return err
	})
	if err == nil && c.data != nil && !ref.Matches(c.data) {
		err = fmt.Errorf("%w: wrong checksum in payload %x", ErrCorrupt, ref.GetId())
	}
	if errors.Is(err, ErrCorrupt) {
		return nil, errors.Join(err, s.locked(func() { s.payloads.wantAgain(ref) }))
	}
	return c.data, err
}

// wantAgain has a damaged payload fetched from another copy, unless it has been deleted meanwhile. It does not read
// the payload again, since a bad block can take seconds to fail.
func (p *payloadSet) wantAgain(ref *record.Ref) {
	key := payloadSpace + ref.Id
	if _, changed := p.buffer.unwritten(key); !changed && !p.buffer.exists(wantSpace+ref.Id) && p.buffer.exists(key) {
		p.want(ref)
		p.damages.Add(1)
	}
}

// Wanted returns the missing payloads with ids above after, about maxBytes of them.
func (s *Store) Wanted(after string, maxBytes int) (refs []*record.Ref, err error) {
	keys := space(wantSpace)
	keys.Lo += span.After(after)
	err = s.synced(func(v View) error {
		return ascendRecords(v, keys, 0, func(ref *record.Ref) bool {
			refs, maxBytes = append(refs, ref), maxBytes-int(ref.Size)
			return maxBytes > 0 && len(refs) < maxPageEntries
		})
	})
	return refs, err
}

// Offer stores a payload if it is wanted.
func (s *Store) Offer(id string, data []byte) error {
	crc := record.Checksum(data)
	return s.lockedErr(func() error {
		ref := current[record.Ref](&s.buffer, wantSpace+id)
		if ref == nil {
			return nil
		}
		if len(data) != int(ref.Size) || crc != ref.Crc {
			return fmt.Errorf("%w: wrong checksum in payload %x", ErrCorrupt, id)
		}
		s.payloads.keep(id, data)
		return nil
	})
}

func (p *payloadSet) keep(id string, data []byte) {
	p.buffer.dirty[payloadSpace+id] = pendingWrite{data: data}
	p.prefix.Shed, p.shedding = false, false
	p.unwant(id)
}

func (p *payloadSet) want(ref *record.Ref) {
	p.buffer.put(wantSpace+ref.Id, ref)
	p.prefix.Wanted++
	p.wants++
}

func (p *payloadSet) drop(id string) {
	p.buffer.delete(payloadSpace + id)
	p.unwant(id)
}

func (p *payloadSet) unwant(id string) {
	if p.prefix.Wanted > 0 && p.buffer.exists(wantSpace+id) {
		p.buffer.delete(wantSpace + id)
		p.prefix.Wanted--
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

func (p *payloadSet) carry(intent *record.Batch) {
	for fresh := range brought(intent) {
		p.carried[fresh.GetRef().GetId()]++
	}
}

func (p *payloadSet) uncarry(fresh *record.Owned) {
	id := fresh.GetRef().GetId()
	p.carried[id]--
	if p.carried[id] == 0 {
		delete(p.carried, id)
	}
}

// void sets the payloads of a void intent aside. If the epoch that voided it never commits, a later
// one may yet adopt that intent from a representative that has no payloads.
func (p *payloadSet) void(b *record.Batch, epoch uint64) {
	for fresh := range brought(b) {
		p.uncarry(fresh)
		p.buffer.put(voidSpace+fresh.GetRef().GetId(), fresh)
		p.prefix.Voided = epoch
	}
}

// SweepVoided drops the payloads of void intents, once the map is complete through a commit of the
// epoch that voided them and so shows which are in use.
func (s *Store) SweepVoided() error {
	var voided uint64
	if err := s.locked(func() {
		if p := s.prefix; record.EpochAt(p.Point.GetEpochs(), p.Complete) >= p.Voided {
			voided = p.Voided
		}
	}); err != nil || voided == 0 {
		return err
	}
	if _, err := s.Sync(); err != nil {
		return err
	}
	return s.locked(func() {
		if s.prefix.Voided != voided {
			return
		}
		s.buffer.fail(ascendRecords(s.buffer.snapshot(), space(voidSpace), 0, func(o *record.Owned) bool {
			s.entries.dropUnowned(o)
			s.buffer.delete(voidSpace + o.GetRef().GetId())
			return true
		}))
		s.prefix.Voided = 0
	})
}
