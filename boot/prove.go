// Voting with Ghosts, section 2: the boot service notices that a node of its segment has failed.
//
// Invariant: a node is proven dead by the method in its own record, or by a fence, and only up to the incarnation that
// was known when the attempt began.

package boot

import (
	"context"
	"time"

	"votefs/replica/quorum"
)

const (
	fenceRetry          = 2 * time.Second
	fenceRetryDoublings = 5
)

// prover seeks proofs that silent peers are dead. Service.mu guards it.
type prover struct {
	env
	cluster  *clusterState
	client   *rpcClient
	fencer   *fencer
	anchors  anchorSet
	backoffs map[string]*proofBackoff // has every peer
}

// proofBackoff paces the attempts on one peer.
type proofBackoff struct {
	busy     bool          // one is under way
	until    time.Duration // no other begins before this
	failures int           // of the fence command, in a row
}

// proofAttempt is the slow part of a proof. If run, which needs no lock, succeeds, the incarnation is dead.
type proofAttempt struct {
	backoff     *proofBackoff
	name        string
	incarnation uint64
	by          quorum.ProofKind
	run         func(ctx context.Context, locked func(func())) bool // locked runs a function under Service.mu
}

// seek proves what it can at once, and passes other attempts to start, which must run each and then finish it.
func (pr *prover) seek(start func(proofAttempt)) {
	c := pr.cluster
	for name, p := range c.peers {
		backoff := pr.backoffs[name]
		if c.stopped || backoff.busy || pr.now() < backoff.until || c.silence(p) < suspectAfter || !c.watches(p) {
			continue
		}
		switch r, window := c.record(name), pr.fencer.window(p); {
		case window > 0:
			settings, node, observers := c.settings, p.NodeInfo, only(without(c.all(), name, pr.self), c.available)
			backoff.busy = true
			// The command kills what has begun by now, and perhaps not what is heard of while it runs.
			start(proofAttempt{backoff, name, c.begun(name), quorum.ProofFence, func(ctx context.Context, locked func(func())) bool {
				return pr.fencer.fence(ctx, settings, node, observers, window, func() (due bool) {
					locked(func() { due = c.silence(p) >= suspectAfter && pr.fencer.needs(name) })
					return due
				})
			}})
		case r.Method.Proof == quorum.ProofMajority && !r.dead():
			backoff.busy = true
			start(proofAttempt{backoff, name, r.Incarnation, quorum.ProofMajority, func(ctx context.Context, _ func(func())) bool {
				return refusedByMost(ctx, pr.client, name, r)
			}})
		case c.settings.trusts(r.Method) && pr.anchors.provesDead(r.Method.Anchor, p, c.resumed):
			_ = c.prove(name, r.Incarnation, quorum.ProofTrusted) // the next tick tries again
		}
	}
}

// finish records the proof, or puts off the next attempt.
func (pr *prover) finish(a proofAttempt, proven bool) {
	a.backoff.busy = false
	if proven {
		if err := pr.cluster.prove(a.name, a.incarnation, a.by); err == nil {
			a.backoff.failures = 0
			return
		}
	}
	delay := tick
	if a.by == quorum.ProofFence {
		delay = fenceRetry << min(a.backoff.failures, fenceRetryDoublings)
		a.backoff.failures++
	}
	a.backoff.until = pr.now() + delay
}
