package boot

import (
	"context"
	"time"
)

// reconnectTime is how long connections may take to recover from an outage that the anchor shared.
const reconnectTime = 4 * time.Second

// anchor is what this node has seen of one anchor.
type anchor struct {
	stop    context.CancelFunc
	steady  time.Duration // from this time on, a peer's silence is not our own doing
	reached time.Duration // when the last answered ping was sent; 0 for never
	misses  int
}

// trusts reports whether a peer's terms and this node's settings agree on the anchor.
func (s *Service) trusts(t terms) bool {
	return t.Proof == Trusted && s.view.settings.Proof == Trusted && t.Anchor == s.view.settings.Anchor
}

func (s *Service) tendAnchors() {
	wanted := map[string]bool{}
	for _, t := range append(s.binding(), s.wanted()) {
		if t.Proof == Trusted {
			wanted[t.Anchor] = true
		}
	}
	for name, l := range s.links {
		if t := s.table.records[name].Terms; s.trusts(t) && s.doubts(l.node.Name) {
			wanted[t.Anchor] = true
		}
	}
	for host, a := range s.anchors {
		if !wanted[host] {
			a.stop()
			delete(s.anchors, host)
		}
	}
	for host := range wanted {
		if s.anchors[host] == nil {
			ctx, stop := context.WithCancel(s.ctx)
			a := &anchor{stop: stop, steady: s.config.Clock()}
			s.anchors[host] = a
			s.tasks.Go(func() { s.watchAnchor(ctx, host, a) })
		}
	}
}

func (s *Service) watchAnchor(ctx context.Context, host string, a *anchor) {
	for {
		start := s.config.Clock()
		pingCtx, cancel := context.WithTimeout(ctx, probeTimeout)
		err := s.config.Ping(pingCtx, host)
		cancel()
		if ctx.Err() != nil {
			return
		}
		s.notePing(host, a, start, err)
		if !sleep(ctx, beat-(s.config.Clock()-start), nil) {
			return
		}
	}
}

func (s *Service) notePing(host string, a *anchor, start time.Duration, err error) {
	const missesToLog = 3
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checkAnchored() // before this answer can hide a lapse
	if err == nil {
		if a.misses >= missesToLog {
			s.log.Info("the anchor answers again", "anchor", host)
		}
		a.reached, a.misses = start, 0
	} else {
		a.steady = s.config.Clock() + reconnectTime
		if a.misses++; a.misses == missesToLog {
			s.log.Warn("the anchor does not answer, so this node takes over from nobody", "anchor", host, "error", err)
		}
	}
	s.react()
}

func (s *Service) anchoredUntil(host string) time.Duration {
	if a := s.anchors[host]; a != nil && a.reached != 0 {
		return a.reached + usableLease
	}
	return 0
}

// checkAnchored ends the incarnation at any lapse. An anchor, unlike a grantor, cannot say afterwards
// whether the node was taken for dead meanwhile.
func (s *Service) checkAnchored() {
	for _, t := range s.binding() {
		if t.Proof == Trusted && s.config.Clock() >= s.anchoredUntil(t.Anchor) {
			s.spend(s.own().Incarnation, "it lost touch with the anchor")
		}
	}
}

// adrift reports whether a peer has been silent for a whole lease while the anchor answered. By the
// segment's assumption it has not reached the anchor either, and so its incarnation is over. Only a
// peer that knows of this node is sure to wait for it before dropping that pledge.
func (s *Service) adrift(l *link, host string) bool {
	a := s.anchors[host]
	if a == nil || !l.met || !l.failing {
		return false
	}
	lapsed := max(l.first.end, a.steady, s.resumed) + leaseTime
	return l.last.start >= lapsed && a.reached >= lapsed
}
