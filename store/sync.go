package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/store/record"
)

const (
	versionsPerMark = 16
	maxMarks        = 32
)

// Sync makes every change so far durable, and returns the state that is now on disk.
func (s *Store) Sync() (State, error) {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	err := s.sync(false)
	return s.Durable(), err
}

// synced calls read, with the store unlocked, on a snapshot that has every change made so far.
func (s *Store) synced(read func(View) error) error {
	return s.outside(func() {}, func() error {
		s.writing <- struct{}{}
		err := s.sync(false)
		v := s.disk.View()
		<-s.writing
		defer v.Close()
		if err != nil {
			return err
		}
		return s.stopIfDamaged(read(v))
	})
}

func (s *Store) stopIfDamaged(err error) error {
	if !errors.Is(err, ErrCorrupt) {
		return err
	}
	return s.locked(func() { s.buffer.fail(err) })
}

// sync writes what has changed. New write counts go along, and are reason enough if forSeen.
func (s *Store) sync(forSeen bool) error {
	var state State
	var changed bool
	var changes map[string]pendingWrite
	return s.outside(func() {
		state = s.summaryLocked()
		changed = state != s.Durable() || len(s.buffer.dirty) > 0
		if !changed && (!forSeen || sameCounts(s.prefix.Seen, s.Seen())) {
			return
		}
		s.prefix.Seen = s.Seen()
		s.markLocked()
		s.buffer.put(prefixKey, s.copyPrefixLocked())
		changes, s.buffer.flushing, s.buffer.dirty = s.buffer.dirty, s.buffer.dirty, map[string]pendingWrite{}
		s.written = s.prefix.Highest
	}, func() error {
		if changes == nil {
			return nil
		}
		err := s.write(changes)
		if err == nil && changed {
			s.counted.Store(s.disk.Stamp())
		}
		return s.locked(func() {
			s.buffer.fail(err)
			if err == nil {
				s.durable.Store(&state)
				s.buffer.flushing = nil
				s.entries.shrinkWindow()
			}
		})
	})
}

func (s *Store) write(changes map[string]pendingWrite) (err error) {
	writes := make([]record.Write, 0, len(changes))
	for key, c := range changes {
		if c.record != nil {
			c.data, err = seal(c.record)
		}
		if err != nil {
			return err
		}
		writes = append(writes, record.Write{Key: key, Value: c.data})
	}
	slices.SortFunc(writes, func(a, b record.Write) int { return strings.Compare(a.Key, b.Key) })
	s.began.Store(new(time.Now()))
	defer s.began.Store(nil)
	if err := s.disk.Write(writes); err != nil {
		return fmt.Errorf("writing to the store: %w", err)
	}
	return nil
}

func (s *Store) copyPrefixLocked() proto.Message {
	p := s.prefix
	return &record.Prefix{
		Disk: p.Disk, Promised: p.Promised, Point: p.Point, Complete: p.Complete,
		Unbroken: p.Unbroken, Highest: p.Highest, Wanted: p.Wanted, Marks: p.Marks, Voided: p.Voided,
		Witness: p.Witness, Shed: p.Shed, Seen: p.Seen, Sharing: p.Sharing, Doomed: p.Doomed,
	}
}

// markLocked notes how far the disk's counter has come, so that Changes can pass over older data. When
// there are too many marks it drops the one that matters least for its age.
func (s *Store) markLocked() {
	marks := s.prefix.Marks
	if len(marks) > 0 && s.written < marks[len(marks)-1].Highest+versionsPerMark || s.written == 0 {
		return
	}
	marks = append(slices.Clone(marks), &record.Mark{Highest: s.written, Stamp: s.disk.Stamp()})
	if len(marks) > maxMarks {
		loss := func(i int) float64 {
			return float64(marks[i+1].Highest-marks[i-1].Highest) / float64(s.written-marks[i-1].Highest)
		}
		least := 1
		for i := 2; i < len(marks)-1; i++ {
			if loss(i) < loss(least) {
				least = i
			}
		}
		marks = slices.Delete(marks, least, least+1)
	}
	s.prefix.Marks = marks
}
