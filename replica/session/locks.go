package session

import (
	"context"
	"errors"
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

	// A recall takes no more than it needs of what has been used lately or, if it leaves the read
	// lock, of what is being written.
	used, written recentKeys
	kept          span.Range
}

const (
	// usedTime is no shorter than the kernel caches anything.
	usedTime    = time.Second
	writtenTime = 25 * time.Millisecond

	// Sessions whose new keys interleave would each have to recall every wide lock of the other. They
	// take narrow ones, but for a trial now and then.
	maxScatter = 8
	wideEvery  = 32
)

// recentKeys is the keys touched in the last one or two periods.
type recentKeys struct {
	generations [2]span.Set
	rotateAt    time.Duration
}

func (r *recentKeys) age(now, period time.Duration) {
	if now < r.rotateAt {
		return
	}
	if r.generations[1] = r.generations[0]; now >= r.rotateAt+period {
		clear(r.generations[1:])
	}
	clear(r.generations[:1])
	r.rotateAt = now + period
}

func (r *recentKeys) overlaps(keys span.Range) bool {
	return r.generations[0].Overlaps(keys) || r.generations[1].Overlaps(keys)
}

// avoid returns the part of keys around need that has not been touched.
func (r *recentKeys) avoid(keys, need span.Range) span.Range {
	return r.generations[1].Avoid(r.generations[0].Avoid(keys, need), need)
}

func (ls *lockCache) has(l lock) bool {
	if l.write {
		return ls.write.Covers(l.need)
	}
	return ls.read.Covers(l.need)
}

// isRecalled reports whether l is on its way to another session.
func (ls *lockCache) isRecalled(l lock) bool {
	return slices.ContainsFunc(ls.handbacks, func(d *handback) bool { return !d.deferred && d.takes(l) })
}

// usable reports whether a transaction that has the pin p, or none, may use l.
func (ls *lockCache) usable(l lock, p *pin) bool {
	return ls.has(l) && (!ls.isRecalled(l) || p != nil && slices.ContainsFunc(p.locks, l.within))
}

func (l lock) within(o lock) bool { return o.need.Covers(l.need) && (o.write || !l.write) }

// touch notes that locks are in use.
func (ls *lockCache) touch(now time.Duration, locks []lock) {
	ls.age(now)
	for _, l := range locks {
		if ls.used.generations[0].Add(l.need); l.write {
			ls.written.generations[0].Add(l.need)
		}
	}
}

func (ls *lockCache) age(now time.Duration) {
	ls.used.age(now, usedTime)
	ls.written.age(now, writtenTime)
}

// noteExpected records whether a transaction had the write lock on the keys that it expects to write. Only the
// first to expect them counts: the next finds the lock that the first has asked for.
func (ls *lockCache) noteExpected(keys span.Range) {
	if keys == ls.expected {
		return
	}
	if ls.expected = keys; ls.write.Covers(keys) {
		ls.scatter = max(ls.scatter-1, 0)
	} else {
		ls.scatter = min(ls.scatter+1, maxScatter)
	}
}

func (ls *lockCache) scattered() bool { return ls.scatter > maxScatter/2 }

// tryPin pins locks if they are all held and staying.
func (s *Session) tryPin(locks []lock) *pin {
	for _, l := range locks {
		if !s.locks.usable(l, nil) {
			return nil
		}
	}
	p := &pin{locks}
	s.locks.pins = append(s.locks.pins, p)
	return p
}

func (s *Session) unpin(p *pin) {
	if p != nil {
		s.locks.pins = slices.DeleteFunc(s.locks.pins, func(o *pin) bool { return o == p })
		if len(s.locks.handbacks) > 0 {
			s.changed.Broadcast()
		}
	}
}

// acquisition is a request that the coordinator has yet to answer.
type acquisition struct {
	locks    []lock
	answered bool
	pin      *pin
	refused  span.Range
}

// acquire makes one attempt to get and pin locks. It returns the pin, or the keys that another
// session refuses to give up, or neither if the caller is to try again.
func (s *Session) acquire(ctx context.Context, locks []lock) (*pin, span.Range, error) {
	if s.stream == nil {
		// Once the lease has run out, the caller may be able to read without locks.
		brief, cancel := context.WithTimeout(ctx, wire.RenewEvery)
		defer cancel()
		_ = s.wait(brief, func() bool { return s.stream != nil })
		return nil, span.Range{}, errors.Join(context.Cause(ctx), context.Cause(s.ctx))
	}
	var p *pin
	if err := s.wait(ctx, func() bool {
		p = s.tryPin(locks)
		return p != nil || s.stream == nil || !slices.ContainsFunc(locks, s.locks.isRecalled)
	}); err != nil || p != nil || s.stream == nil {
		return p, span.Range{}, err
	}
	walking := s.locks.isWalking(locks) && s.options.Region != nil
	s.locks.touch(s.node.Now(), locks)
	s.locks.requests++
	narrow := s.locks.scattered() && s.locks.requests%wideEvery != 0
	l, a, request := s.stream, &acquisition{locks: locks}, &wire.Acquire{Id: s.locks.requests}
	for _, each := range locks {
		held := s.locks.has(each)
		if walking && !held {
			each.want = s.options.Region(each.want)
		}
		request.Locks = append(request.Locks, &wire.Lock{
			Need: wire.NewRange(each.need), Want: wire.NewRange(each.want), Write: each.write, Eager: each.eager,
			Narrow: narrow && (each.eager || held),
		})
	}
	l.requests[request.Id] = a
	l.out.Put(&wire.Frame{Acquire: request})
	err := s.wait(ctx, func() bool { return a.answered || s.stream != l })
	delete(l.requests, request.Id)
	return a.pin, a.refused, err
}

// granted takes in a grant, less whatever was released while it was on its way.
func (s *Session) granted(l *stream, grant *wire.Grant) {
	for ; l.seen < grant.Releases && len(l.released) > 0; l.seen++ {
		l.released = l.released[1:]
	}
	for _, r := range grant.Read {
		s.locks.read.Add(r.Keys())
	}
	for _, r := range grant.Write {
		s.locks.write.Add(r.Keys())
	}
	for _, release := range l.released {
		s.locks.drop(release)
	}
	if a := l.requests[grant.Id]; a != nil {
		if a.answered, a.refused = true, grant.Refused.Keys(); grant.Refused == nil {
			a.pin = s.tryPin(a.locks)
		}
	}
}

func (ls *lockCache) drop(release *wire.Release) {
	if ls.write.Remove(release.Keys.Keys()); !release.KeepRead {
		ls.read.Remove(release.Keys.Keys())
	}
}

func (ls *lockCache) hold(key string) {
	if ls.holds == nil {
		ls.holds = map[string]int{}
	}
	if ls.holds[key]++; ls.holds[key] == 1 {
		ls.held.Add(span.Key(key))
	}
}

// Unhold undoes one Hold.
func (s *Session) Unhold(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.locks.holds[key] > 1 {
		s.locks.holds[key]--
	} else {
		delete(s.locks.holds, key)
		s.locks.held.Remove(span.Key(key))
	}
}
