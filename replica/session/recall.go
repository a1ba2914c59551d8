// A lock goes back only after every transaction that used it has committed, so its next holder reads all that they wrote
// (weighted voting 4.5). Unless the read lock is kept, every cache of what it covered, the kernel's too, is emptied first.

package session

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// handback is a lock that is being given up. No transaction starts to use it.
type handback struct {
	keys      span.Range
	keepRead  bool
	contested *contested // nil unless it was being written
	deferred  bool       // it waits for a Retention, and the lock is usable meanwhile
}

func (h *handback) takes(l lock) bool { return (l.write || !h.keepRead) && h.keys.Overlaps(l.need) }

// recall starts to give up what another session needs, and with it as much of what that session
// wants as is not in use here.
func (ls *lockCache) recall(now time.Duration, asked *wire.Lock) *handback {
	need := asked.GetNeed().Keys()
	h := &handback{keys: asked.GetWant().Keys(), keepRead: !asked.GetWrite()}
	if !h.keys.Covers(need) {
		h.keys = need
	}
	ls.age(now)
	if asked.GetEager() && !ls.used.overlaps(need) && !ls.held.Overlaps(need) {
		h.keepRead = false
	}
	h.keys = ls.yield(h.keys, need, h.keepRead)
	if ls.written.overlaps(need) && ls.write.Overlaps(need) {
		h.contested = ls.slices.losing(need)
	}
	if !ls.kept.Empty() {
		h.keys = h.keys.Avoid(need, ls.kept)
	}
	for _, p := range ls.pins {
		for _, pinned := range p.locks {
			if h.takes(pinned) {
				h.keys = h.keys.Avoid(need, pinned.need)
			}
		}
	}
	for _, retained := range ls.retentions {
		if h.takes(retained.lock) {
			h.keys = h.keys.Avoid(need, retained.lock.need)
		}
	}
	if !h.keepRead {
		h.keys = ls.held.Avoid(h.keys, need)
	}
	ls.handbacks = append(ls.handbacks, h)
	return h
}

// handBack gives up a lock once the transactions under it have committed and, unless the read lock is kept, nothing
// caches what it covers. If the stream ends first the lock stays, to be reclaimed and recalled again.
func (s *Session) handBack(st *stream, id uint64, h *handback) {
	s.mu.Lock()
	defer s.mu.Unlock()
	ls := &s.locks
	defer func() {
		if h.contested != nil {
			h.contested.lostAt = s.node.Now()
		}
		ls.handbacks = slices.DeleteFunc(ls.handbacks, func(o *handback) bool { return o == h })
		s.changed.Broadcast()
	}()
	until := func(ready func() bool) bool {
		return s.waitLocked(s.ctx, func() bool { return s.stream != st || ready() }) == nil && s.stream == st
	}
	free := func() bool {
		return !h.deferred && !slices.ContainsFunc(ls.pins, func(p *pin) bool { return slices.ContainsFunc(p.locks, h.takes) })
	}
	for {
		if !until(free) {
			return
		}
		ls.deferForRetentions(h)
		if !h.deferred {
			break
		}
		s.changed.Broadcast()
	}
	if held, ok := ls.held.Below(h.keys.Hi); ok && !h.keepRead && held.Overlaps(h.keys) {
		st.out.Put(&wire.Frame{Release: &wire.Release{Id: id, Keys: wire.NewRange(held), Refused: true}})
		return
	}
	seq, began := s.queue.lastUnder(h), s.node.Now()
	if seq != 0 {
		s.shipLocked()
	}
	if !h.keepRead && s.options.Recall != nil {
		s.mu.Unlock()
		s.options.Recall(h.keys)
		s.mu.Lock()
	}
	if !until(func() bool { return s.queue.committed >= seq }) {
		return
	}
	if seq != 0 {
		ls.slices.moved(s.node.Now() - began)
	}
	release := &wire.Release{Id: id, Keys: wire.NewRange(h.keys), KeepRead: h.keepRead}
	ls.drop(release)
	if !h.keepRead {
		s.cache.forget(h.keys)
	}
	st.released = append(st.released, release)
	st.out.Put(&wire.Frame{Release: release})
}
