// A grant adds to the cached locks only what the session has not released since the coordinator sent it. So a grant that
// crosses a release never brings back a lock that another session may have by now (weighted voting 4.2).

package session

import (
	"context"
	"errors"
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
)

// acquisition is a request that the coordinator has yet to answer.
type acquisition struct {
	locks    []lock
	urgent   bool
	answered bool // or it is to be made again
	pin      *pin
	refused  span.Range
}

// acquireLocked makes one attempt to get and pin locks. It returns the pin, or the keys that another
// session refuses to give up, or neither if the caller is to try again.
func (s *Session) acquireLocked(ctx context.Context, locks []lock, urgent bool) (*pin, span.Range, error) {
	if ctx.Err() != nil {
		return nil, span.Range{}, context.Cause(ctx)
	}
	if s.stream == nil {
		// Once the lease has run out, the caller may be able to read without locks.
		brief, cancel := context.WithTimeout(ctx, wire.RenewEvery)
		defer cancel()
		_ = s.waitLocked(brief, func() bool { return s.stream != nil })
		return nil, span.Range{}, errors.Join(context.Cause(ctx), context.Cause(s.ctx))
	}
	s.locks.slices.wanted(s.node.Now(), locks)
	var p *pin
	err := s.waitLocked(ctx, func() bool {
		p = s.locks.tryPin(locks)
		return p != nil || s.stream == nil || !slices.ContainsFunc(locks, s.locks.isRecalled)
	})
	if err != nil || p != nil || s.stream == nil {
		return p, span.Range{}, err
	}
	urgent = urgent || slices.ContainsFunc(s.locks.handbacks, func(h *handback) bool { return h.stalled })
	st, a, request := s.stream, &acquisition{locks: locks, urgent: urgent}, s.locks.request(s.node.Now(), locks, s.options.Region)
	st.requests[request.Id], request.Urgent = a, urgent
	st.out.Put(&wire.Frame{Acquire: request})
	err = s.waitLocked(ctx, func() bool { return a.answered || s.stream != st })
	delete(st.requests, request.Id)
	return a.pin, a.refused, err
}

// granted adds a grant to the cache, less whatever was released while it was on its way.
func (st *stream) granted(now time.Duration, grant *wire.Grant, ls *lockCache) {
	for ; st.seen < grant.Releases && len(st.released) > 0; st.seen++ {
		st.released = st.released[1:]
	}
	for _, r := range grant.Read {
		ls.read.Add(r.Keys())
	}
	for _, r := range grant.Write {
		ls.write.Add(r.Keys())
	}
	for _, release := range st.released {
		ls.drop(release)
	}
	if a := st.requests[grant.Id]; a != nil {
		a.answered, a.refused = true, grant.Refused.Keys()
		if grant.Refused == nil {
			a.pin = ls.tryPin(a.locks)
			ls.slices.regained(now, a.locks)
		}
	}
}

func (s *Session) unpinLocked(p *pin) {
	if p != nil {
		s.locks.pins = slices.DeleteFunc(s.locks.pins, func(o *pin) bool { return o == p })
		if len(s.locks.handbacks) > 0 {
			s.changed.Broadcast()
		}
	}
}

// Unhold undoes one Hold.
func (s *Session) Unhold(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.locks.unhold(key)
}
