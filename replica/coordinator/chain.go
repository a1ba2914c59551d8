package coordinator

// Large payloads go from copy to copy, so that no link carries them twice. The coordinator sends them to the first copy
// of a chain, and tells each later one where to fetch them. Any order is safe, since a copy acknowledges a batch only
// with its payloads on disk, and falls back on Fetch, here, if its source fails it.

import (
	"slices"
	"time"

	"votefs/replica/wire"
)

const (
	// A copy that is this many batches behind its source goes to the end of the chain.
	maxChainLag = 5
	// Nothing shows that the first copy is slow, since all wait for it. So now and then it changes places with the second,
	// if that is no more than trialLag behind. Each trial waits for four times as long a spell of large writes as the last.
	trialLag             = 2
	firstTrial, maxTrial = time.Second, time.Minute
)

// chainOrder is the order of the copies other than the coordinator's own. Coordinator.mu guards it.
type chainOrder struct {
	self                     string
	order                    []*follower
	lastAt, busy, trialAfter time.Duration
}

// next returns the chain for a batch whose payloads the node origin has already.
func (c *chainOrder) next(followers *followerSet, origin string) []*follower {
	c.order = slices.DeleteFunc(c.order, func(f *follower) bool { return followers.byNode[f.node] != f || f.witness })
	for _, f := range followers.byNode {
		if f.node != c.self && !f.witness && !slices.Contains(c.order, f) {
			c.order = append(c.order, f)
		}
	}
	var chain, behind []*follower
	for _, f := range c.order {
		switch {
		case f.node == origin:
		case !followers.canPassOn(f), len(chain) > 0 && f.stored.value+maxChainLag <= chain[len(chain)-1].stored.value:
			behind = append(behind, f)
		default:
			chain = append(chain, f)
		}
	}
	now := followers.now()
	c.busy, c.lastAt = c.busy+min(now-c.lastAt, firstTrial/4), now
	if len(chain) > 1 && c.busy > c.trialAfter && chain[1].stored.value+trialLag >= chain[0].stored.value {
		chain[0], chain[1] = chain[1], chain[0]
		c.busy, c.trialAfter = 0, min(4*c.trialAfter, maxTrial)
	}
	chain = append(chain, behind...)
	rest := chain
	for i, f := range c.order {
		if f.node != origin {
			c.order[i], rest = rest[0], rest[1:]
		}
	}
	return chain
}

func (s *followerSet) canPassOn(f *follower) bool {
	return f.chains && !f.witness && f.joined != 0 && !f.full() && s.up(f)
}

// source returns the node from which f is to fetch a batch's payloads, or "" if they are to go with the batch.
func (s *followerSet) source(self string, f *follower, batch *slot) string {
	if !f.chains || f.witness || f.node == self {
		return ""
	}
	if f.node == batch.origin {
		return self // for the few that its own sessions lack
	}
	for _, before := range slices.Backward(batch.chain[:max(slices.Index(batch.chain, f), 0)]) {
		if s.canPassOn(before) && before.stored.value+maxChainLag > f.stored.value {
			return before.node
		}
	}
	return ""
}

// mainOrigin returns the node whose jobs are the largest part of these.
func mainOrigin(jobs []*job) (main string) {
	bytes := map[string]int{}
	for _, j := range jobs {
		for _, txn := range j.txns {
			bytes[j.origin] += txn.Size()
		}
		if bytes[j.origin] > bytes[main] {
			main = j.origin
		}
	}
	return main
}

// Fetch answers from the log, which keeps a batch's payloads even once a later one has replaced them.
func (c *Coordinator) Fetch(fetch *wire.Fetch) *wire.FetchReply {
	var batch *slot
	c.mu.Lock()
	if fetch.Version >= c.log.oldest() && fetch.Version <= c.log.last {
		batch = c.log.at(fetch.Version)
	}
	c.mu.Unlock()
	reply := &wire.FetchReply{}
	if batch == nil {
		return reply
	}
	asked, bytes := map[string]bool{}, 0
	for _, ref := range fetch.Refs {
		asked[ref.GetId()] = true
	}
	for i, fresh := range batch.batch.Fresh {
		if data := batch.payloads[i]; asked[fresh.Ref.Id] && data != nil && bytes < wire.MaxFetchBytes {
			reply.Payloads, bytes = append(reply.Payloads, &wire.Payload{Id: fresh.Ref.Id, Data: data}), bytes+len(data)
		}
	}
	return reply
}
