package store

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/store/base/span"
	"votefs/store/record"
)

const (
	// The window keeps recent changes in memory after they are written, which saves decoding them again.
	maxWindowItems = 8 << 10

	versionsPerMark = 16
	maxMarks        = 32
)

// Sync makes every change so far durable, and returns the state that is now on disk.
func (s *Store) Sync() (State, error) {
	s.writing <- struct{}{}
	defer func() { <-s.writing }()
	err := s.sync()
	return s.Durable(), err
}

// synced calls read, with the store unlocked, on a snapshot that has every change made so far.
func (s *Store) synced(read func(View) error) error {
	return s.outside(func() {}, func() error {
		s.writing <- struct{}{}
		err := s.sync()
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
	return s.locked(func() error {
		s.fail(err)
		return err
	})
}

func (s *Store) sync() error {
	var state State
	var changes map[string]pendingWrite
	return s.outside(func() {
		if state = s.summary(); state == s.Durable() && len(s.dirty) == 0 {
			return
		}
		s.mark()
		s.dirty[prefixKey] = pendingWrite{record: s.copyPrefix()}
		changes, s.flushing, s.dirty = s.dirty, s.dirty, map[string]pendingWrite{}
		s.written = s.prefix.Highest
	}, func() error {
		if changes == nil {
			return nil
		}
		err := s.write(changes)
		return s.locked(func() error {
			if s.fail(err); err == nil {
				s.durable.Store(&state)
				s.flushing = nil
				s.shrinkWindow()
			}
			return nil
		})
	})
}

func (s *Store) write(changes map[string]pendingWrite) (err error) {
	writes := make([]Write, 0, len(changes))
	for key, c := range changes {
		if c.record != nil {
			if c.data, err = seal(c.record); err != nil {
				return err
			}
		}
		writes = append(writes, Write{Key: key, Value: c.data})
	}
	slices.SortFunc(writes, func(a, b Write) int { return strings.Compare(a.Key, b.Key) })
	s.began.Store(new(time.Now()))
	defer s.began.Store(nil)
	if err := s.disk.Write(writes); err != nil {
		return fmt.Errorf("writing to the store: %w", err)
	}
	return nil
}

func (s *Store) copyPrefix() proto.Message {
	p := s.prefix
	return &record.Prefix{
		Disk: p.Disk, Promised: p.Promised, Point: p.Point, Complete: p.Complete,
		Unbroken: p.Unbroken, Highest: p.Highest, Wanted: p.Wanted, Marks: p.Marks, Voided: p.Voided,
		Witness: p.Witness, Shed: p.Shed, Seen: s.Seen(),
	}
}

// mark notes how far the disk's counter has come, so that Changes can pass over older data. When
// there are too many marks it drops the one that matters least for its age.
func (s *Store) mark() {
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

// shrinkWindow cuts an overfull window down to the entries that the disk does not have yet.
func (s *Store) shrinkWindow() {
	if s.window.Len() <= maxWindowItems {
		return
	}
	s.window = span.Partial[*record.Entry]{}
	for key, c := range s.dirty {
		key, isEntry := strings.CutPrefix(key, entrySpace)
		if e, present := c.record.(*record.Entry); present {
			s.window.Put(key, e)
		} else if isEntry {
			s.window.Clear(span.Key(key))
		}
	}
}
