// A representative's half of a commit. Intents take the place of the transactional file system that Weighted Voting for
// Replicated Data, section 3.1, assumes.
//
// Invariant: the intents run without a break from the commit point, and only those of the promised epoch's history are
// added. Only what has committed is merged into the map.

package store

import (
	"errors"
	"fmt"
	"slices"

	"votefs/store/record"
)

var (
	// ErrSuperseded says that the store has promised a later epoch.
	ErrSuperseded = errors.New("a later epoch has been promised")
	// ErrForked says that the store has committed other batches than the coordinator has.
	ErrForked = errors.New("the histories have forked")
)

func (s *Store) lastLocked() uint64 { return s.prefix.Point.GetVersion() + uint64(len(s.intents)) }

// Promise durably refuses all epochs below this one, which must be new. It returns the commit point
// and the intents that follow it.
func (s *Store) Promise(epoch uint64) (point *record.Point, intents []*record.Batch, err error) {
	err = s.lockedErr(func() error {
		if epoch <= s.prefix.Promised {
			return ErrSuperseded
		}
		s.prefix.Promised = epoch
		point, intents = s.prefix.Point, slices.Clone(s.intents)
		return nil
	})
	if err == nil {
		_, err = s.Sync()
	}
	return point, intents, err
}

// Tail returns the commit point and the intents that follow it.
func (s *Store) Tail() (point *record.Point, intents []*record.Batch, err error) {
	err = s.locked(func() { point, intents = s.prefix.Point, slices.Clone(s.intents) })
	return point, intents, err
}

// Follow readies the store for the stream of a coordinator, which can send batches from oldest on.
// Intents that its table disowns are voided, and those up to point are merged. If the rest do not
// reach oldest, the store moves on to point and has a hole.
func (s *Store) Follow(epoch uint64, table []*record.Epoch, point *record.Point, oldest uint64) error {
	return s.lockedErr(func() error {
		if epoch < s.prefix.Promised {
			return ErrSuperseded
		}
		if record.Disowns(table, s.prefix.Point) {
			return ErrForked
		}
		s.prefix.Promised = epoch
		for len(s.intents) > 0 {
			b := s.intents[len(s.intents)-1]
			if record.EpochAt(table, b.Version) == b.Epoch {
				break
			}
			s.intents = s.intents[:len(s.intents)-1]
			s.buffer.delete(intentKey(b.Version))
			s.payloads.void(b, epoch)
		}
		s.mergeThroughLocked(point.GetVersion())
		if s.lastLocked()+1 < oldest && s.lastLocked() < point.GetVersion() {
			s.prefix.Point, s.prefix.Unbroken = point, point.Version
		}
		return nil
	})
}

// Append merges the intents up to committed and then, unless b is nil, stores b as an intent along
// with those of its fresh payloads that are not empty. It must come after a Follow for the same epoch.
func (s *Store) Append(epoch, committed uint64, b *record.Batch, payloads [][]byte) error {
	return s.lockedErr(func() error {
		if epoch != s.prefix.Promised {
			return ErrSuperseded
		}
		if b != nil && b.Version > s.lastLocked() {
			if b.Version != s.lastLocked()+1 || len(payloads) != len(b.Fresh) {
				return fmt.Errorf("batch %d with %d payloads does not follow %d", b.Version, len(payloads), s.lastLocked())
			}
			intent := &record.Batch{Epoch: b.Epoch, Version: b.Version, Facts: b.Facts, Rules: b.Rules, Horizon: b.Horizon}
			for i, fresh := range b.Fresh {
				absent := len(payloads[i]) == 0
				intent.Fresh = append(intent.Fresh, &record.Owned{Owner: fresh.Owner, Ref: fresh.Ref, Absent: absent})
				if !absent {
					s.payloads.keep(fresh.GetRef().GetId(), payloads[i])
				}
			}
			s.intents = append(s.intents, intent)
			s.payloads.carry(intent)
			s.buffer.put(intentKey(b.Version), intent)
		}
		s.mergeThroughLocked(committed)
		return nil
	})
}

// Learn merges the intents that point shows to be committed.
func (s *Store) Learn(point *record.Point) error {
	if point.GetVersion() <= s.State().Point.GetVersion() {
		return nil
	}
	return s.locked(func() {
		for len(s.intents) > 0 {
			b := s.intents[0]
			if b.Version > point.Version || record.EpochAt(point.Epochs, b.Version) != b.Epoch {
				break
			}
			s.mergeThroughLocked(b.Version)
		}
	})
}

func (s *Store) mergeThroughLocked(version uint64) {
	p := s.prefix
	for len(s.intents) > 0 && s.intents[0].Version <= version {
		b := s.intents[0]
		s.intents[0], s.intents = nil, s.intents[1:]
		if p.Complete == b.Version-1 {
			p.Complete = b.Version
		}
		s.entries.merge(b.Facts)
		for fresh := range brought(b) {
			s.payloads.uncarry(fresh)
			s.entries.dropUnowned(fresh)
		}
		s.buffer.delete(intentKey(b.Version))
		p.Point = p.Point.After(b)
	}
}
