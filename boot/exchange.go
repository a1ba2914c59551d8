package boot

import (
	"context"
	"slices"
	"time"
)

const (
	// probeTimeout bounds a call within the segment, where a missed answer should be noticed soon.
	probeTimeout = 500 * time.Millisecond
	callTimeout  = 2 * time.Second
	// suspectAfter is how long every call to a node must fail before it is suspected.
	suspectAfter = 1250 * time.Millisecond
)

// link is this node's dealings with one peer. One call at a time carries all of them: news, the
// renewal of a life lease, and the probe. With none of these to do, there is no call.
type link struct {
	node    Node
	wake    chan struct{}
	stop    context.CancelFunc
	resting bool // it has no call to make, and waits to be woken

	acked   uint64        // the peer has our table on disk up to this stamp
	lease   time.Duration // its grant to us lasts until then
	granted time.Duration // ours to it
	met     bool          // it has spoken to this process
	store   uint64        // its table's identity, as last heard

	upSince, upAt time.Duration // when gossip last began to say that it is up, and last said so
	wantedUntil   time.Duration // a node of another segment needs it fenced

	failing     bool // every call from first to last failed, and it has not called us since
	first, last attempt

	mourned  uint64 // the last incarnation whose ghost was logged
	proving  bool
	retry    time.Duration // no new attempt at a proof before this
	failures int           // of the fence command, in a row
}

type attempt struct{ start, end time.Duration }

func (s *Service) tendLinks() {
	for name, l := range s.links {
		if s.view.node(name).Segment != l.node.Segment {
			l.stop()
			delete(s.links, name)
		}
	}
	for _, n := range s.view.nodes {
		if l := s.links[n.Name]; l != nil {
			if l.node = n; s.view.up[n.Name] {
				l.upAt = s.config.Clock()
			} else {
				l.upSince = s.config.Clock()
			}
		} else if n.Name != s.config.Node {
			ctx, stop := context.WithCancel(s.ctx)
			// Grants are not saved, so one may have been made just before this link was.
			l := &link{node: n, wake: make(chan struct{}, 1), stop: stop, upSince: s.config.Clock(), upAt: -forever, granted: s.config.Clock() + leaseTime}
			s.links[n.Name] = l
			s.tasks.Go(func() { s.run(ctx, n.Name, l) })
		}
	}
}

func (s *Service) wakeLinks() {
	for _, l := range s.links {
		ring(l.wake)
	}
}

func (s *Service) run(ctx context.Context, name string, l *link) {
	for {
		start, rest := s.config.Clock(), forever
		if req, stamp, timeout := s.prepare(l); req != nil {
			reply, err := s.call(ctx, name, timeout, req)
			s.conclude(l, attempt{start, s.config.Clock()}, stamp, reply, err)
			rest = s.pace(beat) - (s.config.Clock() - start)
		}
		if !sleep(ctx, rest, l.wake) {
			return
		}
	}
}

func (s *Service) hasBusiness(l *link) bool {
	return l.acked != s.table.stamp || s.renewsWith(l.node.Name) || s.probes(l) || len(s.wantedOf(l)) > 0
}

func (s *Service) prepare(l *link) (req *request, stamp uint64, timeout time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.resting = !s.hasBusiness(l); l.resting {
		l.failing = false
		return nil, 0, 0
	}
	renew, probe := s.renewsWith(l.node.Name), s.probes(l)
	req = &request{Records: s.table.since(l.acked), Renew: renew, All: !l.met, Want: s.wantedOf(l)}
	req.Records[s.config.Node] = s.own()
	if renew || probe || len(req.Want) > 0 {
		return req, s.table.stamp, probeTimeout
	}
	return req, s.table.stamp, callTimeout
}

func (s *Service) conclude(l *link, call attempt, stamp uint64, reply *reply, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if rebuffed(err) {
		l.failing = false
		return
	}
	if err != nil {
		if !l.failing {
			l.failing, l.first = true, call
		}
		l.last = call
		return
	}
	l.failing = false
	if reply.Store != l.store {
		l.store, l.lease, l.acked = reply.Store, 0, 0
	}
	// The reply has any refusal that preceded it, which must take effect before the acknowledgement does.
	if s.learn(reply.Records) == nil && reply.Saved {
		l.acked, l.met = stamp, true
	}
	if reply.Granted {
		l.lease = call.start + usableLease
	}
	s.react()
}

// silence returns for how long calls to a peer have been failing while this process ran.
func (s *Service) silence(l *link) time.Duration {
	if !l.failing {
		return 0
	}
	return l.last.end - max(l.first.start, s.resumed)
}

// lives guesses whether a node of this segment is running.
func (s *Service) lives(name string) bool {
	l := s.links[name]
	if l == nil {
		return name == s.config.Node && !s.self.stopped
	}
	return !s.table.records[name].dead() && s.silence(l) < suspectAfter
}

// available guesses whether any node is running and within reach.
func (s *Service) available(name string) bool {
	return s.lives(name) && (s.view.up == nil || s.view.up[name])
}

// probes reports whether this node wants to know quickly if a peer falls silent.
func (s *Service) probes(l *link) bool {
	if l.node.Segment != s.view.segment || s.self.stopped || s.table.records[l.node.Name].dead() {
		return false
	}
	neighbours := s.view.neighbours()
	if s.watches(l) {
		// In a large segment, most clients leave it to others until gossip says that the node is down.
		return s.needed() || slices.Index(neighbours, s.config.Node) < maxGrantors || !s.view.up[l.node.Name]
	}
	if s.view.settings.Proof == Fence && slices.ContainsFunc(neighbours, s.doubts) {
		return true // the smaller side of a cut must know that it is
	}
	return s.mayHost(l.node.Name)
}

func (s *Service) doubts(name string) bool {
	l := s.links[name]
	return l != nil && l.failing && s.watches(l)
}
