// An acknowledgement names only batches that are on the disk, and only to the epoch that was last promised. So a write
// quorum of them makes a batch permanent (weighted voting 3.3; a witness stores it without payloads, witnesses 3.2).

package representative

import (
	"context"
	"slices"

	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/base/wake"
)

// followState is the latest stream that a coordinator has opened.
type followState struct {
	epoch, attempt uint64
	ackAgain       wake.Notifier // makes Follow send another acknowledgement
	incarnation    uint64        // the incarnation in its last acknowledgement
}

// report makes Follow acknowledge again, so that the coordinator learns what is on the disk now.
func (r *Representative) report() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stream.ackAgain.Notify()
}

// open makes a stream the latest. An earlier one that arrives late must not turn a copy back into a witness.
func (r *Representative) open(open *wire.Follow, news wake.Notifier) error {
	if r.forks(open.Point, open.Epoch, open.Table) {
		return store.ErrForked
	}
	r.opening.Lock()
	defer r.opening.Unlock()
	r.mu.Lock()
	latest := (open.Epoch != r.stream.epoch || open.Attempt > r.stream.attempt) && r.grantLocked(open.Epoch)
	if latest {
		r.stream = followState{epoch: open.Epoch, attempt: open.Attempt, ackAgain: news}
	}
	r.mu.Unlock()
	if !latest {
		return store.ErrSuperseded
	}
	if err := r.store.Follow(open.Epoch, open.Table, open.Point, open.Oldest); err != nil {
		return err
	}
	return r.store.SetWitness(open.Witness)
}

// Follow stores the batches of a coordinator's stream. They enter the store's memory as they come,
// and each write to the disk takes all that have come since the last. The coordinator bounds how
// much is unacknowledged.
func (r *Representative) Follow(ctx context.Context, open *wire.Follow, stream wire.Stream) error {
	r.observe(open.Seen)
	if !r.awaitRollbackCheck(ctx) {
		return ctx.Err()
	}
	unsynced := wake.NewNotifier()
	if err := r.open(open, unsynced); err != nil {
		return r.check(err)
	}
	r.behind.Notify()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	unsynced.Notify()
	in := newChainIntake(r.node, open.Coordinator, cancel, func(a *wire.Append) error { return r.append(open.Epoch, a, unsynced) })
	go func() { cancel(r.receive(ctx, open.Epoch, stream, in)) }()
	for seen := slices.Clip(r.store.Seen()); unsynced.Wait(ctx); seen = nil {
		state, err := r.store.Sync()
		if err != nil {
			return r.check(err)
		}
		if state.Promised != open.Epoch {
			return store.ErrSuperseded // the intents may be a later coordinator's
		}
		ack := &wire.Ack{
			Last: state.Last, Disk: state.Disk, CompleteThrough: state.Complete, DataThrough: state.DataThrough(), Incarnation: r.node.Incarnation(), Chains: true,
		}
		r.mu.Lock()
		r.stream.incarnation = ack.Incarnation
		if state.Wanted > 0 && state.Wants == r.search.wants && r.search.lacking != nil {
			ack.AvailableThrough, ack.Lacking = state.Complete, r.search.lacking
		}
		r.mu.Unlock()
		ack.Seen = append(seen, r.store.WriteCount())
		ack.TotalBytes, ack.FreeBytes = r.store.Space()
		if err := stream.Send(&wire.Frame{Ack: ack}); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

// renewLease treats each message of a stream as a request for a lease. So a write quorum under new rules,
// having stored them, holds back candidates for as long as any lease granted under the old ones.
func (r *Representative) renewLease(epoch uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.grantLocked(epoch)
}

func (r *Representative) receive(ctx context.Context, epoch uint64, stream wire.Stream, in *chainIntake) error {
	for ctx.Err() == nil {
		frame, err := stream.Recv()
		if err != nil {
			return err
		}
		a := frame.Append
		if a == nil {
			return wire.ErrUnexpected
		}
		if !r.renewLease(epoch) {
			return store.ErrSuperseded
		}
		if (a.Source != "" || slices.ContainsFunc(a.Payloads, func(data []byte) bool { return len(data) > 0 })) && r.store.Full() {
			return store.ErrFull // it rejoins with a hole, and repair brings it the deletions
		}
		in.take(ctx, a)
	}
	return ctx.Err()
}

func (r *Representative) append(epoch uint64, a *wire.Append, unsynced wake.Notifier) error {
	r.observe(a.Seen)
	if err := r.store.Append(epoch, a.Committed, a.Batch, a.Payloads); err != nil {
		return r.check(err)
	}
	r.merged.Notify()
	if a.Batch != nil {
		unsynced.Notify()
		r.mu.Lock()
		r.appended.Broadcast()
		r.mu.Unlock()
	}
	return nil
}

// awaitBatch returns once the stream has brought a version, or ctx has ended.
func (r *Representative) awaitBatch(ctx context.Context, version uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.appended.Until(ctx, &r.mu, func() bool { return r.store.State().Last >= version })
}
