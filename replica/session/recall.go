// A lock goes back only after every transaction that used it has committed, so its next holder reads all that they wrote
// (weighted voting 4.5). Unless the read lock is kept, every cache of what it covered, the kernel's too, is emptied first.

package session

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// A handback counts as stalled once Options.Recall has taken stallTime. It gives way maxStalls times, and then no more.
const (
	stallTime = 3 * time.Millisecond
	maxStalls = 3
)

// handback is a lock that is being given up. No transaction starts to use it.
type handback struct {
	keys      span.Range
	need      span.Range // the part of keys that the other session waits for
	keepRead  bool
	contested *contested // nil unless it was being written
	deferred  bool       // it waits for a Retention, and the lock is usable meanwhile
	stalled   bool       // likewise, for Options.Recall
}

func (h *handback) takes(l lock) bool { return (l.write || !h.keepRead) && h.keys.Overlaps(l.need) }

// recall starts to give up what another session needs, and with it as much of what that session
// wants as is not in use here.
func (ls *lockCache) recall(now time.Duration, asked *wire.Lock) *handback {
	need := asked.GetNeed().Keys()
	h := &handback{keys: asked.GetWant().Keys(), need: need, keepRead: !asked.GetWrite()}
	if !h.keys.Covers(need) {
		h.keys = need
	}
	ls.age(now)
	if asked.GetEager() && !ls.used.overlaps(need) && !ls.held.Overlaps(need) {
		h.keepRead = false
	}
	h.keys = ls.yield(now, h.keys, need, h.keepRead)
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
	ls.spareRetentions(h)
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
	var seq uint64
	var began time.Duration
	for attempt, emptied := 0, false; !emptied; attempt++ {
		if !s.awaitUnusedLocked(st, h) {
			return
		}
		if held, ok := ls.held.Below(h.keys.Hi); ok && !h.keepRead && held.Overlaps(h.keys) {
			st.out.Put(&wire.Frame{Release: &wire.Release{Id: id, Keys: wire.NewRange(held), Refused: true}})
			return
		}
		seq, began = s.queue.lastUnder(h), s.node.Now()
		if seq != 0 {
			s.shipLocked()
		}
		emptied = h.keepRead || s.options.Recall == nil || s.emptyCachesLocked(st, h, attempt < maxStalls)
	}
	if !s.whileStreamLocked(st, func() bool { return s.queue.committed >= seq }) {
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

// whileStreamLocked waits until ready, and reports false if the stream ends first.
func (s *Session) whileStreamLocked(st *stream, ready func() bool) bool {
	return s.waitLocked(s.ctx, func() bool { return s.stream != st || ready() }) == nil && s.stream == st
}

// awaitUnusedLocked waits until no pin and no Retention is in h's way.
func (s *Session) awaitUnusedLocked(st *stream, h *handback) bool {
	ls := &s.locks
	for s.whileStreamLocked(st, func() bool {
		return !h.deferred && !slices.ContainsFunc(ls.pins, func(p *pin) bool { return slices.ContainsFunc(p.locks, h.takes) })
	}) {
		if ls.deferForRetentions(h); !h.deferred {
			return true
		}
		s.changed.Broadcast()
	}
	return false
}

// emptyCachesLocked calls Options.Recall. That can be stuck behind a call which waits for this very lock, or for one that it has
// asked for behind the other session. So if it stalls, and mayStall, such calls go first. It then reports false, since they may have
// cached more.
func (s *Session) emptyCachesLocked(st *stream, h *handback, mayStall bool) (emptied bool) {
	returned := false
	timer := time.AfterFunc(stallTime, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if mayStall && !returned {
			h.stalled = true
			for _, a := range st.requests {
				a.answered = a.answered || !a.urgent
			}
			s.changed.Broadcast()
		}
	})
	s.mu.Unlock()
	s.options.Recall(h.keys)
	s.mu.Lock()
	timer.Stop()
	emptied, returned, h.stalled = !h.stalled, true, false
	return emptied
}
