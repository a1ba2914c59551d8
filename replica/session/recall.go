package session

import (
	"slices"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// departure is a lock that is being given up. No transaction starts to use it.
type departure struct {
	keys     span.Range
	keepRead bool
	deferred bool // it waits for a Linger, and the lock is usable meanwhile
}

func (d *departure) takes(l lock) bool { return (l.write || !d.keepRead) && d.keys.Overlaps(l.need) }

// recalled starts to give up what another session needs, and with it as much of what that session
// wants as is not in use here.
func (s *Session) recalled(l *link, recall *wire.Recall) {
	ls := &s.locks
	need := recall.Lock.GetNeed().Keys()
	d := &departure{keys: recall.Lock.GetWant().Keys(), keepRead: !recall.Lock.GetWrite()}
	if !d.keys.Covers(need) {
		d.keys = need
	}
	ls.age(s.node.Now())
	if recall.Lock.GetEager() && !ls.used.overlaps(need) && !ls.held.Overlaps(need) {
		d.keepRead = false
	}
	if d.keepRead {
		d.keys = ls.written.avoid(d.keys, need)
	} else {
		d.keys = ls.used.avoid(d.keys, need)
	}
	if !ls.kept.Empty() {
		d.keys = d.keys.Avoid(need, ls.kept)
	}
	for _, p := range ls.pins {
		for _, pinned := range p.locks {
			if d.takes(pinned) {
				d.keys = d.keys.Avoid(need, pinned.need)
			}
		}
	}
	for _, lingering := range ls.lingers {
		if d.takes(lingering.lock) {
			d.keys = d.keys.Avoid(need, lingering.lock.need)
		}
	}
	if !d.keepRead {
		d.keys = ls.held.Avoid(d.keys, need)
	}
	ls.leaving = append(ls.leaving, d)
	go s.depart(l, recall.Id, d)
}

// depart gives up a lock once the transactions under it have committed and nothing caches what it
// covers. If the stream ends first the lock stays, to be reclaimed and recalled again.
func (s *Session) depart(l *link, id uint64, d *departure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ls := &s.locks
	defer func() {
		ls.leaving = slices.DeleteFunc(ls.leaving, func(o *departure) bool { return o == d })
		s.changed.Broadcast()
	}()
	until := func(ready func() bool) bool {
		return s.wait(s.ctx, func() bool { return s.link != l || ready() }) == nil && s.link == l
	}
	free := func() bool {
		return !d.deferred && !slices.ContainsFunc(ls.pins, func(p *pin) bool { return slices.ContainsFunc(p.locks, d.takes) })
	}
	for again := true; again; again = s.deferDeparture(d) {
		if !until(free) {
			return
		}
	}
	if held, ok := ls.held.Below(d.keys.Hi); ok && !d.keepRead && held.Overlaps(d.keys) {
		l.out.Put(&wire.Frame{Release: &wire.Release{Id: id, Keys: wire.NewRange(held), Refused: true}})
		return
	}
	seq := s.queue.lastUnder(d)
	if seq != 0 {
		s.ship()
	}
	if !d.keepRead && s.options.Recall != nil {
		s.mu.Unlock()
		s.options.Recall(d.keys)
		s.mu.Lock()
	}
	if !until(func() bool { return s.queue.committed >= seq }) {
		return
	}
	release := &wire.Release{Id: id, Keys: wire.NewRange(d.keys), KeepRead: d.keepRead}
	if ls.drop(release); !d.keepRead {
		s.cache.forget(d.keys)
	}
	l.released = append(l.released, release)
	l.out.Put(&wire.Frame{Release: release})
}
