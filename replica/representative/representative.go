// Package representative is a node's part as a voter and a copy: it grants leases, makes promises,
// stores a coordinator's batches, answers reads, and repairs its own holes.
package representative

import (
	"context"
	"errors"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// flushDelay is how long merges wait in memory for a later write to ride on.
const flushDelay = 20 * time.Millisecond

// Representative serves one store.
type Representative struct {
	node   wire.LocalNode
	store  *store.Store
	merged wake.Notifier
	behind wake.Notifier
	failed sync.Once
	// Vacated rings when the coordinator resigns.
	Vacated wake.Notifier
	vetted  chan struct{} // closed once the other nodes have had their chance to say that the store has gone back

	opening     sync.Mutex // held while a stream is opened
	mu          sync.Mutex
	promised    uint64 // runs ahead of the store's, so that leases need not wait for the disk
	lease       lease
	appended    wake.Signal
	stream      stream
	search      search
	forkedUntil time.Duration // a fork is reported for as long as the other side keeps calling
}

// New returns the representative of st. Run must be called as well.
func New(node wire.LocalNode, st *store.Store) *Representative {
	r := &Representative{node: node, store: st, merged: wake.NewNotifier(), behind: wake.NewNotifier(), Vacated: wake.NewNotifier(), promised: st.State().Promised, vetted: make(chan struct{})}
	if st.Pristine() {
		close(r.vetted)
	} else {
		// Leases are not kept on disk, so one may have been granted just before the restart.
		r.lease.until = node.Now() + wire.LeaseTime
	}
	return r
}

// Run writes out merges until ctx ends.
func (r *Representative) Run(ctx context.Context) {
	r.vet(ctx)
	for r.merged.Wait(ctx) {
		for state := r.store.State(); wake.Sleep(ctx, flushDelay); state = r.store.State() {
			if r.store.State().Last == state.Last {
				_, err := r.store.Sync()
				_ = r.check(errors.Join(err, r.store.SweepVoided())) // logged, and nobody is waiting
				r.report()
				if r.store.State().Wanted > 0 {
					r.behind.Notify()
				}
				break
			}
		}
	}
}

// Stalled reports whether the disk has hung, or is too slow to be of use.
func (r *Representative) Stalled() bool { return r.store.Stalled() > wire.StallTime }

// check reports the first failure of the store.
func (r *Representative) check(err error) error {
	if err != nil && r.store.Failure() != nil {
		r.failed.Do(func() {
			r.node.Log.Error("this node's store has failed and no longer votes: see `votefs status`", "error", r.store.Failure())
		})
	}
	return err
}

// Call answers the requests that are meant for a representative.
func (r *Representative) Call(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	if err := r.check(r.store.Failure()); err != nil {
		return nil, err
	}
	r.compare(req.Seen)
	if req.Probe == nil && req.Fetch == nil && !r.awaitVetting(ctx) {
		return nil, ctx.Err()
	}
	reply := &wire.Reply{Disk: r.store.State().Disk}
	var err error
	switch {
	case req.Probe != nil:
		r.probe(req.Probe, reply)
	case req.Survey != nil:
		err = r.survey(reply)
	case req.Supply != nil:
		err = r.supply(req.Supply)
	case req.Prepare != nil:
		if err = r.prepare(req.Prepare, reply); req.Prepare.Brief {
			abridge(reply)
		}
	case req.Heartbeat != nil:
		r.beat(req.Heartbeat, reply)
	case req.Read != nil:
		err = r.read(ctx, req.Read, reply)
	case req.Fetch != nil:
		err = r.fetch(req.Fetch, reply)
	default:
		err = wire.ErrUnexpected
	}
	if r.check(err) != nil {
		return nil, err
	}
	// Asked last, so that a vote is known to have been cast before any proof of death.
	reply.Incarnation = r.node.Incarnation()
	return reply, nil
}

func (r *Representative) probe(probe *wire.Probe, reply *wire.Reply) {
	if probe.Seen {
		reply.Seen = r.store.Seen()
	}
	reply.Stalled = r.Stalled()
	reply.Point, reply.ChecksumErrors = r.store.State().Point, r.store.Damages()
	reply.TotalBytes, reply.FreeBytes = r.store.Space()
	r.mu.Lock()
	defer r.mu.Unlock()
	reply.Forked = r.node.Now() < r.forkedUntil
}

// forks reports whether point, or the table of a coordinator that has not been superseded here, shows
// another history than this store's. Nothing of such a one is taken.
func (r *Representative) forks(point *record.Point, epoch uint64, table []*record.Epoch) bool {
	own := r.store.State()
	if !record.Forked(own.Point, point) && (epoch < own.Newest() || !record.Disowns(table, own.Point)) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.node.Now() >= r.forkedUntil {
		r.node.Log.Error("this node's history has forked from another's, so they will not be merged; both are kept: see `votefs status`")
	}
	r.forkedUntil = r.node.Now() + 10*wire.LeaseTime
	return true
}
