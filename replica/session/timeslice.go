// To move a write lock costs a commit, so a lock that went back and forth with each write would do little else. A session
// that was in mid-work when it lost one therefore keeps it for a time slice when it next has it. That only delays the
// answer to a recall, as the network might.

package session

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

const (
	// A slice lasts for sliceMoves times what a move takes, and ends early once the keys have lain idle for pauseMoves times that.
	sliceMoves, pauseMoves = 24, 2
	minSlice, maxSlice     = 16 * time.Millisecond, 64 * time.Millisecond
	minPause, maxPause     = time.Millisecond, 10 * time.Millisecond

	maxContested = 16
	maxDistrust  = 64
)

// contested is keys that another session has asked for while this one was writing them.
type contested struct {
	keys             span.Range
	lostAt           time.Duration // when they were given up, or 0 while that is under way
	missed           bool          // they were wanted here again at once
	began, writtenAt time.Duration // of the present slice; began is 0 if there is none
	writes           int
	distrust, skips  int // slices that go unused are given ever more seldom
}

// timeSlices is the keys that have been contested most lately.
type timeSlices struct {
	contested []*contested
	move      time.Duration // a running mean of the wait for the commit
}

func (t *timeSlices) lengths() (slice, pause time.Duration) {
	return min(max(sliceMoves*t.move, minSlice), maxSlice), min(max(pauseMoves*t.move, minPause), maxPause)
}

// TimeSlice returns how long it pays to keep something that other sessions wait for, and how long a pause in its use ends that.
func (s *Session) TimeSlice() (slice, pause time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.locks.slices.lengths()
}

func (t *timeSlices) find(keys span.Range) *contested {
	for _, c := range t.contested {
		if c.keys.Overlaps(keys) {
			return c
		}
	}
	return nil
}

// left returns how long a recall has yet to wait.
func (t *timeSlices) left(now time.Duration, asked *wire.Lock) time.Duration {
	c := t.find(asked.GetNeed().Keys())
	if c == nil || c.began == 0 {
		return 0
	}
	slice, pause := t.lengths()
	return min(c.began+slice, c.writtenAt+pause) - now
}

// losing notes that keys which have just been written are being given up.
func (t *timeSlices) losing(keys span.Range) *contested {
	c := t.find(keys)
	switch {
	case c == nil:
		c = &contested{}
	case c.began != 0 && c.writes > 1:
		c.distrust = 0
	case c.began != 0:
		c.distrust = min(2*c.distrust+1, maxDistrust)
		c.skips = c.distrust
	}
	c.keys, c.began, c.lostAt = keys, 0, 0
	t.contested = slices.DeleteFunc(t.contested, func(o *contested) bool { return o == c })
	t.contested = append(t.contested[max(0, len(t.contested)+1-maxContested):], c)
	return c
}

// moved notes how long a lock had to wait for its transactions to commit.
func (t *timeSlices) moved(took time.Duration) { t.move += (min(took, maxSlice) - t.move) / 4 }

// wanted notes that a transaction has to wait for locks.
func (t *timeSlices) wanted(now time.Duration, locks []lock) {
	for _, l := range locks {
		if c := t.find(l.need); c != nil && c.began == 0 && (c.lostAt == 0 || now < c.lostAt+minPause) {
			c.missed = true
		}
	}
}

// wrote notes a transaction that has taken effect.
func (t *timeSlices) wrote(now time.Duration, locks []lock) {
	for _, l := range locks {
		if c := t.find(l.need); c != nil && l.write {
			c.writes, c.writtenAt = c.writes+1, now
		}
	}
}

// regained begins a slice on those write locks that were missed.
func (t *timeSlices) regained(now time.Duration, locks []lock) {
	for _, l := range locks {
		c := t.find(l.need)
		if c == nil || !l.write || !c.missed {
			continue
		}
		c.missed = false
		if c.skips > 0 {
			c.skips--
		} else {
			c.began, c.writtenAt, c.writes = now, now, 0
		}
	}
}

// recallLocked starts to answer a recall, at once or after the present time slice.
func (s *Session) recallLocked(st *stream, recall *wire.Recall) {
	now := s.node.Now()
	left := s.locks.slices.left(now, recall.Lock)
	if left <= 0 {
		go s.handBack(st, recall.Id, s.locks.recall(now, recall.Lock))
		return
	}
	time.AfterFunc(left, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.stream == st && s.ctx.Err() == nil {
			s.recallLocked(st, recall)
		}
	})
}
