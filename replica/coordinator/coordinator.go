// Package coordinator is the part of whichever voting copy holds a container's lease: it orders
// transactions, commits them to a write quorum, and hands out locks. It knows nothing of POSIX.
//
// A Coordinator lasts for one epoch.
package coordinator

import (
	"context"
	"errors"
	"sync"
	"time"

	"votefs/replica/suite"
	"votefs/replica/wake"
	"votefs/replica/wire"
	"votefs/store/record"
)

var (
	errStopped    = errors.New("this node has stopped coordinating")
	errLapsed     = errors.New("no write quorum renews the lease")
	errSuperseded = errors.New("a representative has promised a later epoch")
)

// Coordinator is safe for concurrent use.
type Coordinator struct {
	node    wire.Node
	reader  *suite.Reader
	epoch   uint64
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
	work      wake.Bell

	// The representatives.
	followers  map[string]*follower
	leaseUntil time.Duration
	changing   bool // a change of the rules is being prepared

	// The sessions.
	ready    bool // the opening batch has committed, and the sessions' records are loaded
	clients  map[string]*client
	waiting  []*request
	recalls  uint64
	review   *time.Timer
	reviewAt time.Duration
}

func start(node wire.Node, reader *suite.Reader, m mandate, tail []*slot) *Coordinator {
	c := &Coordinator{
		node: node, reader: reader, epoch: m.epoch,
		point: m.point, table: m.point.Epochs, last: m.point.Version, work: wake.NewBell(),
		followers: map[string]*follower{}, clients: map[string]*client{},
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range tail {
		c.order(s)
	}
	c.opening = c.last + 1
	c.order(&slot{batch: &record.Batch{Epoch: c.epoch, Version: c.opening}})
	c.enlist(c.point.Rules)
	if c.proposal != nil {
		c.enlist(c.proposal.Rules)
	}
	leasesEnd := node.Now() + m.holdOff + (m.holdOff - wire.Discount(m.holdOff))
	c.workers.Go(c.keepLease)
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
// It returns why the epoch ended, and whether it had ever served.
func (c *Coordinator) Stop() (served bool, reason error) {
	c.mu.Lock()
	c.cancel(errStopped)
	served = c.ready
	var nodes []string
	for node := range c.followers {
		nodes = append(nodes, node)
	}
	c.mu.Unlock()
	c.workers.Wait()
	resign := &wire.Request{Beat: &wire.Beat{Epoch: c.epoch, Resign: true}}
	answers := wire.AskAll(context.Background(), c.node.Transport, nodes, wire.RenewEvery, resign)
	for range nodes {
		<-answers
	}
	return served, context.Cause(c.ctx)
}

// Leading returns the epoch if c can serve sessions just now, and otherwise 0.
func (c *Coordinator) Leading() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.leaseLeft() == 0 {
		return 0
	}
	return c.epoch
}

// Point returns the commit point.
func (c *Coordinator) Point() *record.Point {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.point
}
