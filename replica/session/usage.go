// What a session has used lately decides how much a recall takes beyond what it needs. Any answer is safe.

package session

import (
	"time"

	"votefs/store/base/span"
)

const (
	// usedTime is no shorter than the kernel caches anything.
	usedTime    = time.Second
	writtenTime = 25 * time.Millisecond

	// A session that walks over what this one has read would pay a round trip for each file. So use is forgotten after
	// twice so many recalls, too. The number grows whenever that gives up something which is needed within regretTime.
	minPatience, maxPatience = 1, 4096
	patienceStep             = 4
	regretTime               = 100 * time.Millisecond
)

// recentKeys is the keys touched in the last one or two periods.
type recentKeys struct {
	generations [2]span.Set
	rotateAt    time.Duration
}

// age returns how many periods have ended, counting no further than two.
func (r *recentKeys) age(now, period time.Duration) (periods int) {
	for ; periods < 2 && now >= r.rotateAt+time.Duration(periods)*period; periods++ {
		r.rotate()
	}
	if periods > 0 {
		r.rotateAt = now + period
	}
	return periods
}

func (r *recentKeys) rotate() {
	r.generations[1] = r.generations[0]
	clear(r.generations[:1])
}

func (r *recentKeys) add(keys span.Range) { r.generations[0].Add(keys) }

func (r *recentKeys) overlaps(keys span.Range) bool {
	return r.generations[0].Overlaps(keys) || r.generations[1].Overlaps(keys)
}

// avoid returns the part of keys around need that has not been touched.
func (r *recentKeys) avoid(keys, need span.Range) span.Range {
	return r.generations[1].Avoid(r.generations[0].Avoid(keys, need), need)
}

// usage is what has been used and written, and the surplus that hurried recalls have taken.
type usage struct {
	used, written, surplus recentKeys
	recalls, patience      int
	hurried                bool          // recalls have aged used, in this period
	hurriedAt              time.Duration // what is in use all the time, or by transactions that are pending, must outlast that
}

func (u *usage) age(now time.Duration) {
	u.written.age(now, writtenTime)
	u.surplus.age(now, regretTime)
	switch u.used.age(now, usedTime) {
	case 1:
		u.recalls, u.hurried, u.patience = 0, false, u.patience/patienceStep
	case 2:
		u.recalls, u.hurried, u.patience = 0, false, 0
	}
}

// touch notes that locks are in use.
func (u *usage) touch(now time.Duration, locks []lock) {
	u.age(now)
	for _, l := range locks {
		u.used.add(l.need)
		if l.write {
			u.written.add(l.need)
		}
	}
}

// yield returns the part of want around need that a recall is to take.
func (u *usage) yield(now time.Duration, want, need span.Range, keepRead bool) span.Range {
	want = u.written.avoid(want, need)
	if keepRead {
		return want
	}
	u.recalls++
	if u.recalls > max(u.patience, minPatience) && (u.used.generations[0].Len() == 0 || now >= u.hurriedAt+writtenTime) {
		u.used.rotate()
		u.recalls, u.hurried, u.hurriedAt = 0, true, now
	}
	want = u.used.avoid(want, need)
	if u.hurried {
		u.surplus.add(span.Range{Lo: want.Lo, Hi: need.Lo})
		u.surplus.add(span.Range{Lo: need.Hi, Hi: want.Hi})
	}
	return want
}

// lacks notes that a lock has to be asked for.
func (u *usage) lacks(keys span.Range) {
	if u.surplus.overlaps(keys) {
		u.patience = min(max(u.patience, minPatience)*patienceStep, maxPatience)
	}
}
