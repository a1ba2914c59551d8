// Both ends of the calls between boot services. One call at a time to each peer carries all dealings with it: records,
// the renewal of the incarnation lease, and the probe. With none of these to do, there is no call.
//
// Invariant: a request's records are on disk before anything is granted or refused, and a grant counts from when it was
// asked for.

package boot

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"votefs/replica/quorum"
	"votefs/store/base/clock"
)

const (
	// probeTimeout bounds a call within the segment, where a missed answer should be noticed soon.
	probeTimeout = 500 * time.Millisecond
	callTimeout  = 2 * time.Second
)

// exchangeWith calls a peer whenever there is reason to, until ctx ends.
func (s *Service) exchangeWith(ctx context.Context, name string, p *peer) {
	for {
		start, rest := s.now(), forever
		if req, stamp, timeout := s.prepare(p); req != nil {
			reply, err := call(ctx, s.client, name, timeout, req)
			s.conclude(p, callTimes{start, s.now()}, stamp, reply, err)
			rest = s.pace(heartbeat) - (s.now() - start)
		}
		if !p.notifier.Sleep(ctx, rest) {
			return
		}
	}
}

func (s *Service) mustCallLocked(p *peer) bool {
	return p.acked != s.table.stamp || s.lease.renewsWith(p.Name) || s.probesLocked(p) || len(s.fencer.wantedOf(p)) > 0
}

// probesLocked reports whether this node wants to know quickly if a peer falls silent.
func (s *Service) probesLocked(p *peer) bool {
	c := s.cluster
	switch {
	case p.Segment != c.segment || c.stopped || c.record(p.Name).dead():
		return false
	case c.watches(p):
		// In a large segment, most clients leave it to others until gossip says that the node is down.
		return s.lease.needed() || slices.Index(c.neighbours(), s.self) < quorum.MaxGrantors || !c.up[p.Name]
	case c.settings.Proof == quorum.ProofFence && slices.ContainsFunc(c.neighbours(), c.doubts):
		return true // the smaller side of a cut must know that it is
	}
	return s.ghosts.mayHost(p.Name)
}

// prepare returns the next request for a peer, if any, and the stamp up to which that carries the table.
func (s *Service) prepare(p *peer) (req *exchangeRequest, stamp uint64, timeout time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.resting = !s.mustCallLocked(p)
	if p.resting {
		p.failing = false
		return nil, 0, 0
	}
	req = &exchangeRequest{Records: s.table.since(p.acked), Renew: s.lease.renewsWith(p.Name), All: !p.met, Want: s.fencer.wantedOf(p)}
	req.Records[s.self] = s.table.own()
	if req.Renew || s.probesLocked(p) || len(req.Want) > 0 {
		return req, s.table.stamp, probeTimeout
	}
	return req, s.table.stamp, callTimeout
}

// conclude takes the outcome of a call to a peer.
func (s *Service) conclude(p *peer, times callTimes, stamp uint64, reply *exchangeReply, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.noteCall(times, err != nil && !denied(err))
	if err != nil {
		return
	}
	if reply.Table != p.tableID {
		p.tableID, p.leasedUntil, p.acked = reply.Table, 0, 0
	}
	// The reply has any refusal that preceded it, which must take effect before the acknowledgement does.
	if err := s.learnLocked(reply.Records); err == nil && reply.Saved {
		p.acked, p.met = stamp, true
	}
	if reply.Granted {
		p.leasedUntil = times.start + clock.Discount(leaseTime)
	}
	s.reactLocked()
}

// learnLocked takes records from a peer. What they say of this node takes effect first, since the disk may be slow.
func (s *Service) learnLocked(heard records) error {
	if r, ok := heard[s.self]; ok {
		s.lease.hear(r)
	}
	return s.cluster.learn(heard)
}

// serve answers a request of any type.
func (s *Service) serve(ctx context.Context, from string, request []byte) ([]byte, error) {
	var req anyRequest
	if err := json.Unmarshal(request, &req); err != nil {
		return nil, err
	}
	if req.Report || req.Probe != "" || s.pace(tick) > tick { // a dormant roster may not have the caller
		s.reconcile()
	}
	reply, err := s.answer(from, req)
	if err != nil {
		return nil, err
	}
	if req.Probe != "" {
		_, err := call(ctx, s.client, req.Probe, downProbeTimeout, exchangeRequest{})
		reply.Answers = err == nil || denied(err)
	}
	return json.Marshal(reply)
}

func (s *Service) answer(from string, req anyRequest) (*anyReply, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.cluster.peers[from]
	switch {
	case s.ctx.Err() != nil:
		return nil, errors.New("this node is stopping")
	case p == nil && from != s.self:
		// A peer that hears of our proof method must be among those whom we later ask for release.
		return nil, fmt.Errorf("the boot service has not yet heard of node %s", from)
	}
	err := s.learnLocked(req.Records)
	reply := &anyReply{exchangeReply: exchangeReply{Records: records{}, Saved: err == nil, Table: s.table.id}}
	if p != nil {
		p.failing = false
	}
	s.fencer.want(req.Want)
	if reply.Saved && req.Renew && p != nil {
		reply.Granted = s.grantor.grant(from, req.Records[from].Incarnation)
	}
	if reply.Saved && req.Refuse != "" {
		reply.Refused = s.grantor.refuse(req.Refuse, req.Records[req.Refuse], req.Poll)
	}
	s.reactLocked()
	if req.Probe != "" {
		reply.Begun = s.cluster.begun(req.Probe)
	}
	if req.Report {
		reply.Report = s.reportLocked()
	}
	for name, r := range s.table.records {
		if req.All || name == s.self || name == from || name == req.Refuse {
			reply.Records[name] = r
		}
	}
	return reply, nil
}
