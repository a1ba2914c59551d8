// Package representative is a node's part as a voter and a copy: it grants leases, makes promises,
// stores a coordinator's batches, answers reads, and repairs its own holes.
package representative

import (
	"context"
	"errors"
	"sync"
	"time"

	"votefs/replica/wake"
	"votefs/replica/wire"
	"votefs/store"
)

// flushDelay is how long merges wait in memory for a later write to ride on.
const flushDelay = 20 * time.Millisecond

// Representative serves one store.
type Representative struct {
	node   wire.Node
	store  *store.Store
	merged wake.Bell
	behind wake.Bell
	failed sync.Once

	mu       sync.Mutex
	promised uint64 // runs ahead of the store's, so that leases need not wait for the disk
	lease    lease
	appended wake.Signal
}

// New returns the representative of st. Run must be called as well.
func New(node wire.Node, st *store.Store) *Representative {
	r := &Representative{node: node, store: st, merged: wake.NewBell(), behind: wake.NewBell(), promised: st.State().Promised}
	if !st.Pristine() {
		// Leases are not kept on disk, so one may have been granted just before the restart.
		r.lease.until = node.Now() + wire.LeaseTime
	}
	return r
}

// Run writes out merges until ctx ends.
func (r *Representative) Run(ctx context.Context) {
	for r.merged.Wait(ctx) {
		for state := r.store.State(); wake.Sleep(ctx, flushDelay); state = r.store.State() {
			if r.store.State().Last == state.Last {
				_, err := r.store.Sync()
				_ = r.check(errors.Join(err, r.store.SweepVoided())) // logged, and nobody is waiting
				break
			}
		}
	}
}

// check reports the first failure of the store.
func (r *Representative) check(err error) error {
	if err != nil && r.store.Failure() != nil {
		r.failed.Do(func() {
			r.node.Log.Error("this node's store has failed and no longer votes: check its disk, then restart the node", "error", err)
		})
	}
	return err
}

// Call answers the requests that are meant for a representative.
func (r *Representative) Call(ctx context.Context, req *wire.Request) (*wire.Reply, error) {
	if err := r.check(r.store.Failure()); err != nil {
		return nil, err
	}
	reply := &wire.Reply{Disk: r.store.State().Disk}
	var err error
	switch {
	case req.Probe != nil:
		state := r.store.State()
		reply.Point, reply.Whole = state.Point, state.Whole()
	case req.Prepare != nil:
		err = r.prepare(req.Prepare.Epoch, reply)
	case req.Beat != nil:
		r.beat(req.Beat, reply)
	case req.Read != nil:
		err = r.read(ctx, req.Read, reply)
	case req.Fetch != nil:
		r.fetch(req.Fetch, reply)
	default:
		err = wire.ErrUnexpected
	}
	if r.check(err) != nil {
		return nil, err
	}
	return reply, nil
}
