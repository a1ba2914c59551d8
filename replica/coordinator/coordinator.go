// Package coordinator is the part of whichever voting copy holds a container's lease: it orders
// transactions, commits them to a write quorum, and hands out locks. It knows nothing of POSIX.
//
// A Coordinator lasts for one epoch.
package coordinator

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"votefs/replica/quorum"
	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
	"votefs/store/record"
)

var (
	errStopped    = errors.New("this node has stopped coordinating")
	errLapsed     = errors.New("no write quorum renews the lease")
	errSuperseded = errors.New("a representative has promised a later epoch")
)

// Coordinator is safe for concurrent use.
type Coordinator struct {
	node    wire.LocalNode
	reader  *suite.Reader
	epoch   uint64
	highest *atomic.Uint64
	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup

	mu      sync.Mutex
	changed wake.Signal // a commit, a follower's news, or readiness

	// The commit order.
	point     *record.Point
	table     []*record.Epoch // the owners of all versions, uncommitted ones too
	slots     []*slot         // recent batches, the last of which is at version last
	slotBytes int
	last      uint64
	opening   uint64        // the version of this epoch's first batch
	proposal  *record.Batch // an uncommitted change of the rules
	jobs      []*job        // waiting for their place in the order
	work      wake.Notifier

	// The representatives.
	followers         map[string]*follower
	leaseUntil        time.Duration
	latency           time.Duration // how long the last renewal took
	nextHeartbeat     *time.Timer
	busyAt, restUntil time.Duration
	streams           uint64
	dead              quorum.Proofs
	ghosts            map[string]time.Duration // when each ghost was last asked for a vote that it gave
	transferee        string
	seen              []*record.WriteCount

	// Changes of the rules.
	desired   func() []*record.Member
	requested *record.Rules // what an operator is waiting for
	next      *record.Rules // submitted, and not yet committed
	ruledAt   uint64        // the version at which the rules in force committed, if in this epoch
	accessed  bool          // a session has asked for something since the block was last right

	// The sessions.
	ready    bool // the opening batch has committed, and the sessions' records are loaded
	bare     bool // an adopted batch lacked payloads
	clients  map[string]*client
	waiting  []*request
	recalls  uint64
	review   *time.Timer
	reviewAt time.Duration
}

func (candidate Candidate) start(m electionResult, tail []*slot) *Coordinator {
	node := candidate.Node
	c := &Coordinator{
		node: node, reader: candidate.Reader, desired: candidate.DesiredMembers, epoch: m.epoch, highest: candidate.Highest, dead: m.dead, seen: m.seen,
		point: m.point, table: m.point.Epochs, last: m.point.Version, work: wake.NewNotifier(), nextHeartbeat: time.NewTimer(0),
		followers: map[string]*follower{}, ghosts: map[string]time.Duration{}, clients: map[string]*client{},
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range tail {
		c.order(s)
		c.bare = c.bare || slices.ContainsFunc(s.payloads, func(data []byte) bool { return data == nil })
	}
	c.opening = c.last + 1
	c.order(&slot{batch: &record.Batch{Epoch: c.epoch, Version: c.opening}})
	c.streamTo([]*record.Rules{c.point.Rules, c.proposal.GetRules()})
	leasesEnd := node.Now() + m.holdOff + (m.holdOff - clock.Discount(m.holdOff))
	c.workers.Go(c.keepLease)
	c.workers.Go(c.seekBetterPlace)
	c.workers.Go(func() {
		if err := c.loadSessions(leasesEnd); err == nil {
			c.sequence()
		}
	})
	return c
}

// Done is closed once c has stopped coordinating. Stop must still be called.
func (c *Coordinator) Done() <-chan struct{} { return c.ctx.Done() }

// Stop ends the epoch and gives up the lease, so that a successor need not wait for it to run out.
// It returns the fault that ended an epoch which had served, if one did.
func (c *Coordinator) Stop() error {
	c.mu.Lock()
	c.cancel(errStopped)
	served, nodes := c.ready, slices.Collect(maps.Keys(c.followers))
	resign := &wire.Heartbeat{Epoch: c.epoch, Resign: true, Transferee: c.transferee}
	c.mu.Unlock()
	c.workers.Wait()
	answers := wire.AskAll(context.Background(), c.node.Transport, nodes, wire.RenewEvery, resign)
	for range nodes {
		<-answers
	}
	if cause := context.Cause(c.ctx); served && !errors.Is(cause, errStopped) && !errors.Is(cause, errNoLongerVoter) && !errors.Is(cause, errMoved) {
		return cause
	}
	return nil
}

// Describe adds to the answer to a probe, if c can serve sessions just now.
func (c *Coordinator) Describe(reply *wire.ProbeReply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.leaseLeft() > 0 {
		reply.CoordinatorEpoch, reply.Point, reply.Followers = c.epoch, c.point, slices.Collect(maps.Keys(c.followers))
	}
}
