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
	node     wire.LocalNode
	store    *store.Store
	merged   wake.Notifier
	behind   wake.Notifier
	seenNews wake.Notifier
	failed   sync.Once
	// Resigned is notified when the coordinator resigns.
	Resigned        wake.Notifier
	rollbackChecked chan struct{} // closed once the other nodes have had their chance to say that the store has gone back

	// opening guards no field. It is held while a stream is opened, so that the store hears of streams in their order.
	opening sync.Mutex
	// mu guards the rest. Nothing that waits for the disk or the network is called under it, so that a slow disk
	// delays no lease. It is taken after opening, and before the store's own.
	mu          sync.Mutex
	promised    uint64 // runs ahead of the store's, so that leases need not wait for the disk
	lease       leaseGrant
	appended    wake.Signal
	stream      followState
	search      payloadSearch
	retired     bool
	forkedUntil time.Duration // a fork is reported for as long as the other side keeps calling
}

// New returns the representative of st. Run must be called as well.
func New(node wire.LocalNode, st *store.Store) *Representative {
	r := &Representative{node: node, store: st, merged: wake.NewNotifier(), behind: wake.NewNotifier(), seenNews: wake.NewNotifier(), Resigned: wake.NewNotifier(), promised: st.State().Promised, rollbackChecked: make(chan struct{})}
	if st.Pristine() {
		close(r.rollbackChecked)
	} else {
		// Leases are not kept on disk, so one may have been granted just before the restart.
		r.lease.until = node.Now() + wire.LeaseTime
	}
	return r
}

// Run writes out merges and write counts until ctx ends.
func (r *Representative) Run(ctx context.Context) {
	var saving sync.WaitGroup
	defer saving.Wait()
	saving.Go(func() { r.saveSeen(ctx) })
	r.checkRollback(ctx)
	for r.merged.Wait(ctx) {
		for state := r.store.State(); wake.Sleep(ctx, flushDelay); state = r.store.State() {
			if r.store.State().Last == state.Last {
				_, err := r.store.Sync()
				_ = r.check(errors.Join(err, r.store.SweepVoided(), r.store.SweepDoomed())) // logged, and nobody is waiting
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

// admitCall comes before every answer. It fails if the store has, and takes in the write counts that the caller has
// observed. If wait, it also waits until the store has been checked for rollback.
func (r *Representative) admitCall(ctx context.Context, seen []*record.WriteCount, wait bool) error {
	if err := r.check(r.store.Failure()); err != nil {
		return err
	}
	r.observe(seen)
	if wait && !r.awaitRollbackCheck(ctx) {
		return ctx.Err()
	}
	return nil
}

// vote admits a call, runs cast, and returns who has voted.
func (r *Representative) vote(ctx context.Context, seen []*record.WriteCount, cast func() error) (disk, incarnation uint64, err error) {
	if err := r.admitCall(ctx, seen, true); err != nil {
		return 0, 0, err
	}
	disk = r.store.State().Disk
	err = r.check(cast())
	// Asked last, so that a vote is known to have been cast before any proof of death.
	return disk, r.node.Incarnation(), err
}

// Prepare answers a candidate. As with all calls, the reply means nothing if there is an error.
func (r *Representative) Prepare(ctx context.Context, prepare *wire.Prepare, seen []*record.WriteCount) (reply *wire.PrepareReply, err error) {
	reply = &wire.PrepareReply{}
	reply.Disk, reply.Incarnation, err = r.vote(ctx, seen, func() error { return r.prepare(prepare, reply) })
	if prepare.Brief {
		abridge(reply)
	}
	return reply, err
}

// Heartbeat renews a coordinator's lease, or takes its resignation.
func (r *Representative) Heartbeat(ctx context.Context, heartbeat *wire.Heartbeat, seen []*record.WriteCount) (reply *wire.HeartbeatReply, err error) {
	reply = &wire.HeartbeatReply{}
	reply.Disk, reply.Incarnation, err = r.vote(ctx, seen, func() error {
		r.heartbeat(heartbeat, reply)
		return nil
	})
	return reply, err
}

// Survey answers a reader that has found no coordinator.
func (r *Representative) Survey(ctx context.Context) (reply *wire.SurveyReply, err error) {
	reply = &wire.SurveyReply{}
	reply.Disk, reply.Incarnation, err = r.vote(ctx, nil, func() error { return r.survey(reply) })
	return reply, err
}

// Read answers a question about the map.
func (r *Representative) Read(ctx context.Context, read *wire.Read) (reply *wire.ReadReply, err error) {
	reply = &wire.ReadReply{}
	reply.Disk, reply.Incarnation, err = r.vote(ctx, nil, func() error { return r.read(ctx, read, reply) })
	return reply, err
}

// Fetch returns those of the payloads that the store has.
func (r *Representative) Fetch(ctx context.Context, fetch *wire.Fetch) (*wire.FetchReply, error) {
	if err := r.admitCall(ctx, nil, false); err != nil {
		return nil, err
	}
	if fetch.Version != 0 {
		r.awaitBatch(ctx, fetch.Version)
	}
	reply := &wire.FetchReply{}
	return reply, r.check(r.fetch(fetch, reply))
}

// Supply stores those of the payloads that the store wants.
func (r *Representative) Supply(ctx context.Context, supply *wire.Supply) error {
	if err := r.admitCall(ctx, nil, true); err != nil {
		return err
	}
	return r.check(r.supply(supply))
}

// Probe describes the store.
func (r *Representative) Probe(ctx context.Context, probe *wire.Probe, seen []*record.WriteCount) (*wire.ProbeReply, error) {
	if err := r.admitCall(ctx, seen, false); err != nil {
		return nil, err
	}
	reply := &wire.ProbeReply{Disk: r.store.State().Disk}
	if probe.Seen {
		reply.Seen = r.store.Seen()
	}
	reply.Stalled = r.Stalled()
	reply.Point, reply.ChecksumErrors = r.store.State().Point, r.store.Damages()
	reply.TotalBytes, reply.FreeBytes = r.store.Space()
	r.mu.Lock()
	reply.Forked = r.node.Now() < r.forkedUntil
	r.mu.Unlock()
	reply.Incarnation = r.node.Incarnation()
	return reply, nil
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
