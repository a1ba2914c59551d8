// The locks that a session has cached are never more than the coordinator's table gives it (weighted voting 4.2; range
// locks, replicated directories 4.1). A transaction runs only with all of its locks, and waits for them holding none.

package session

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// lock is what a transaction needs, and what is worth having around that.
type lock struct {
	need, want   span.Range
	write, eager bool
}

// pin keeps locks from being given up between the moment when a transaction is seen to have them all
// and its next run. Nothing waits for a lock while it has a pin.
type pin struct{ locks []lock }

// lockCache is the session's cache of locks.
type lockCache struct {
	read, write   span.Set // read includes write
	handbacks     []*handback
	pins          []*pin
	retentions    []*Retention
	holds         map[string]int
	held          span.Set // the keys of holds
	unlockedHolds bool     // some were taken while the container was read-only
	requests      uint64
	walked        int
	expected      span.Range
	scatter       int // rises when keys that are expected to be written have no lock yet, and falls when they have

	usage
	slices timeSlices
	kept   span.Range
}

const (
	// Sessions whose new keys interleave would each have to recall every wide lock of the other. They
	// take narrow ones, but for a trial now and then.
	maxScatter = 8
	wideEvery  = 32
)

func (ls *lockCache) has(l lock) bool {
	if l.write {
		return ls.write.Covers(l.need)
	}
	return ls.read.Covers(l.need)
}

// isRecalled reports whether l is on its way to another session.
func (ls *lockCache) isRecalled(l lock) bool {
	return slices.ContainsFunc(ls.handbacks, func(h *handback) bool { return !h.deferred && !h.stalled && h.takes(l) })
}

// usable reports whether a transaction that has the pin p, or none, may use l.
func (ls *lockCache) usable(l lock, p *pin) bool {
	return ls.has(l) && (!ls.isRecalled(l) || p != nil && slices.ContainsFunc(p.locks, l.within))
}

func (l lock) within(o lock) bool { return o.need.Covers(l.need) && (o.write || !l.write) }

// noteExpected records whether a transaction had the write lock on the keys that it expects to write. Only the
// first to expect them counts: the next finds the lock that the first has asked for.
func (ls *lockCache) noteExpected(keys span.Range) {
	if keys == ls.expected {
		return
	}
	ls.expected = keys
	if ls.write.Covers(keys) {
		ls.scatter = max(ls.scatter-1, 0)
	} else {
		ls.scatter = min(ls.scatter+1, maxScatter)
	}
}

func (ls *lockCache) scattered() bool { return ls.scatter > maxScatter/2 }

// tryPin pins locks if they are all held and staying.
func (ls *lockCache) tryPin(locks []lock) *pin {
	for _, l := range locks {
		if !ls.usable(l, nil) {
			return nil
		}
	}
	p := &pin{locks}
	ls.pins = append(ls.pins, p)
	return p
}

func (ls *lockCache) drop(release *wire.Release) {
	ls.write.Remove(release.Keys.Keys())
	if !release.KeepRead {
		ls.read.Remove(release.Keys.Keys())
	}
}

func (ls *lockCache) hold(key string) {
	if ls.holds == nil {
		ls.holds = map[string]int{}
	}
	ls.holds[key]++
	if ls.holds[key] == 1 {
		ls.held.Add(span.Key(key))
	}
}

func (ls *lockCache) unhold(key string) {
	if ls.holds[key] > 1 {
		ls.holds[key]--
	} else {
		delete(ls.holds, key)
		ls.held.Remove(span.Key(key))
	}
}

// request words a request for locks. region is Options.Region.
func (ls *lockCache) request(now time.Duration, locks []lock, region func(span.Range) span.Range) *wire.Acquire {
	walking := ls.isWalking(locks) && region != nil
	ls.touch(now, locks)
	ls.requests++
	narrow := ls.scattered() && ls.requests%wideEvery != 0
	request := &wire.Acquire{Id: ls.requests}
	for _, each := range locks {
		held := ls.has(each)
		if !held {
			ls.lacks(each.need)
		}
		if walking && !held {
			each.want = region(each.want)
		}
		request.Locks = append(request.Locks, &wire.Lock{
			Need: wire.NewRange(each.need), Want: wire.NewRange(each.want), Write: each.write, Eager: each.eager,
			Narrow: narrow && (each.eager || held),
		})
	}
	return request
}
