// Package coordinator is the part of whichever voting copy holds a container's lease: it orders
// transactions, commits them to a write quorum, and hands out locks. It takes the place of the transactional
// file system that weighted voting 3.1 assumes, and knows nothing of POSIX.
//
// A Candidate wins an epoch (campaign.go), adopts what its predecessor may have committed (adopt.go), and
// starts a Coordinator, which lasts for that epoch. Each of its parts owns its state, never waits, and
// uses only those above it:
//
//	commitLog     log.go          the batches in their order, and the commit point
//	jobQueue      commit.go       work that has no place in that order yet
//	followerSet   followers.go    what each representative has acknowledged
//	              votes.go        what that, with the ghosts' votes, amounts to
//	chainOrder    chain.go        who passes large payloads on to whom
//	lease         lease.go        how long this node may serve
//	lockTable     locks.go        who holds and who awaits which keys
//	sessionTable  sessions.go     the sessions' records, leases and streams
//	reconfigurer  reconfigure.go  which rules are to come next
//
// The goroutine that makes the batches also keeps the snapshots (history.go) and counts against the quota (quota.go).
//
// The Coordinator has the mutex and the goroutines, and passes events from part to part. The top of commit.go
// follows a transaction from its session to its commit.
package coordinator

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
)

// The ends of an epoch. The first three are no fault.
var (
	errStopped       = errors.New("this node has stopped coordinating")
	errMoved         = errors.New("another copy is better placed")
	errNoLongerVoter = errors.New("this node is no longer a voting copy")
	errLapsed        = errors.New("no write quorum renews the lease")
	errSuperseded    = errors.New("a representative has promised a later epoch")
)

// Coordinator is safe for concurrent use.
type Coordinator struct {
	node    wire.LocalNode
	reader  *suite.Reader
	epoch   uint64
	highest *atomic.Uint64  // as in Candidate
	ctx     context.Context // ends with the epoch
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup

	// mu guards the fields below and all that the parts hold, the lock table (sessions.locks) included. Every method of
	// a part needs it, as do those here whose names end in Locked. Nothing under it may wait for a disk or the network:
	// frames go to an Outbox, and calls to goroutines of their own.
	mu         sync.Mutex
	changed    wake.Signal // a commit, a follower's news, or readiness
	ready      bool        // the opening batch has committed, and the sessions' records are loaded
	transferee string      // who should campaign first once this epoch ends
	streams    uint64      // how many have been opened to representatives
	log        *commitLog
	queue      *jobQueue
	followers  *followerSet
	chain      chainOrder
	lease      *lease
	sessions   *sessionTable
	reconfig   *reconfigurer
}

// start begins the epoch that has been won: it orders the adopted tail, and then an opening batch of its own.
func (candidate Candidate) start(won electionResult, tail []*slot) *Coordinator {
	node := candidate.Node
	c := &Coordinator{node: node, reader: candidate.Reader, epoch: won.epoch, highest: candidate.Highest}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.log = openLog(node.Now, won.epoch, won.point, tail)
	c.queue = &jobQueue{work: wake.NewNotifier()}
	c.followers = newFollowerSet(node.Now, c.log, won.dead, won.seen)
	c.chain = chainOrder{self: node.Name, trialAfter: firstTrial}
	c.lease = &lease{now: node.Now, renewal: time.NewTimer(0)}
	c.sessions = &sessionTable{
		ctx: c.ctx, mu: &c.mu, node: node, log: c.log, queue: c.queue, freeBytes: c.followers.freeBytes,
		byName: map[string]*sessionState{},
	}
	c.reconfig = &reconfigurer{log: c.log, queue: c.queue, followers: c.followers, desired: candidate.DesiredMembers}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.streamToLocked(c.log.allRules())
	leasesEnd := node.Now() + won.holdOff + (won.holdOff - clock.Discount(won.holdOff))
	c.workers.Go(c.keepLease)
	c.workers.Go(c.seekBetterPlace)
	c.workers.Go(func() {
		h := &history{snapshots: map[string]uint64{}}
		account, err := c.load(h, leasesEnd)
		if err != nil {
			c.cancel(err)
			return
		}
		c.sequence(h, account)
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
	served, nodes := c.ready, slices.Collect(maps.Keys(c.followers.byNode))
	resign := &wire.Heartbeat{Epoch: c.epoch, Resign: true, Transferee: c.transferee}
	c.mu.Unlock()
	c.workers.Wait()
	answers := wire.AskAll(context.Background(), c.node.Transport, nodes, wire.RenewEvery, resign)
	for range nodes {
		<-answers
	}
	cause := context.Cause(c.ctx)
	if !served || errors.Is(cause, errStopped) || errors.Is(cause, errMoved) || errors.Is(cause, errNoLongerVoter) {
		return nil
	}
	return cause
}

// Describe adds to the answer to a probe, if c can serve sessions just now.
func (c *Coordinator) Describe(reply *wire.ProbeReply) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.leaseLeftLocked() > 0 {
		reply.CoordinatorEpoch, reply.Point, reply.Followers = c.epoch, c.log.point, slices.Collect(maps.Keys(c.followers.byNode))
		reply.Account = c.sessions.account
	}
}

// bind returns a context that also ends with the epoch.
func (c *Coordinator) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(c.ctx, cancel)
	return ctx, func() { stop(); cancel() }
}
