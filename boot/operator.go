// The proofs that count under any settings: a node's own word as it stops, and an operator's.
//
// Invariant: a node has stopped voting before it tells anyone of its handover.

package boot

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	downProbeTimeout = time.Second
	// handoverTimeout is short because a peer that misses the news hears it from another.
	handoverTimeout = time.Second
)

// Handover ends this node's voting for good, and tells the peers that answer, so that its ghost can
// rise at once.
func (s *Service) Handover(ctx context.Context) {
	s.mu.Lock()
	s.cluster.stopped = true
	s.reactLocked()
	own := s.table.own()
	own.Dead, own.By = own.Incarnation, byHandover
	// The proof holds even if this fails: the incarnation is on disk, so the next will be higher.
	_ = s.table.put(records{s.self: own})
	news := s.table.since(0)
	news[s.self] = own
	peers := only(s.cluster.neighbours(), s.cluster.running) // this node no longer is
	s.mu.Unlock()
	gather(ctx, s.client, peers, handoverTimeout, exchangeRequest{Records: news})
}

// Down records an operator's word that a node is off. It covers the last incarnation that any node
// within reach has heard of, and is refused if any of them gets an answer from the node.
func (s *Service) Down(ctx context.Context, name string) error {
	roster := s.config.roster()
	node := roster.node(name)
	switch {
	case node.Name == "":
		return fmt.Errorf("there is no node called %q; `votefs node list` shows them", name)
	case name == s.self:
		return fmt.Errorf("node %s is this very node, which is running; stop it instead, and it hands over by itself", name)
	}
	replies := gather(ctx, s.client, without(roster.all(), name), downProbeTimeout+time.Second, probeRequest{name})
	if err := ctx.Err(); err != nil {
		return err
	}
	incarnation := uint64(1) // joining took one
	for observer, reply := range replies {
		if reply.Answers {
			return fmt.Errorf("node %s is not down: it still answers %s; stop it or power it off first", name, observer)
		}
		incarnation = max(incarnation, reply.Begun)
	}
	s.mu.Lock()
	err := s.cluster.prove(name, incarnation, byOperator)
	s.reactLocked()
	news := records{name: s.table.records[name]}
	s.mu.Unlock()
	if err != nil {
		return fmt.Errorf("cannot save the proof: %w", err)
	}
	for observer, reply := range gather(ctx, s.client, slices.Collect(maps.Keys(replies)), callTimeout, exchangeRequest{Records: news}) {
		if reply.Saved && roster.node(observer).Segment == node.Segment {
			return nil
		}
	}
	return fmt.Errorf("node %s is recorded as down, but its ghost can run only in segment %s, where no node answers; start or reconnect one", name, node.Segment)
}
