package session

import (
	"slices"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// handback is a lock that is being given up. No transaction starts to use it.
type handback struct {
	keys     span.Range
	keepRead bool
	deferred bool // it waits for a Retention, and the lock is usable meanwhile
}

func (d *handback) takes(l lock) bool { return (l.write || !d.keepRead) && d.keys.Overlaps(l.need) }

// recalled starts to give up what another session needs, and with it as much of what that session
// wants as is not in use here.
func (s *Session) recalled(l *stream, recall *wire.Recall) {
	ls := &s.locks
	need := recall.Lock.GetNeed().Keys()
	d := &handback{keys: recall.Lock.GetWant().Keys(), keepRead: !recall.Lock.GetWrite()}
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
	for _, retained := range ls.retentions {
		if d.takes(retained.lock) {
			d.keys = d.keys.Avoid(need, retained.lock.need)
		}
	}
	if !d.keepRead {
		d.keys = ls.held.Avoid(d.keys, need)
	}
	ls.handbacks = append(ls.handbacks, d)
	go s.depart(l, recall.Id, d)
}

// depart gives up a lock once the transactions under it have committed and nothing caches what it
// covers. If the stream ends first the lock stays, to be reclaimed and recalled again.
func (s *Session) depart(l *stream, id uint64, d *handback) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ls := &s.locks
	defer func() {
		ls.handbacks = slices.DeleteFunc(ls.handbacks, func(o *handback) bool { return o == d })
		s.changed.Broadcast()
	}()
	until := func(ready func() bool) bool {
		return s.wait(s.ctx, func() bool { return s.stream != l || ready() }) == nil && s.stream == l
	}
	free := func() bool {
		return !d.deferred && !slices.ContainsFunc(ls.pins, func(p *pin) bool { return slices.ContainsFunc(p.locks, d.takes) })
	}
	for again := true; again; again = s.deferHandback(d) {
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
