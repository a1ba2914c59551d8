// The papers assume stable storage (weighted voting 2). A store that was restored from an old image has forgotten its
// promises, so it casts no vote before other nodes have had the chance to say that they saw it further on.

package representative

import (
	"context"

	"votefs/replica/wire"
	"votefs/store/record"
)

// rollbackTimeout is how long a store that has just been opened waits to hear from a silent node.
const rollbackTimeout = wire.LeaseTime / 2

// checkRollback asks the other nodes how far they have seen this store, and tells them how far it has seen theirs.
func (r *Representative) checkRollback(ctx context.Context) {
	if r.store.Pristine() {
		return
	}
	defer close(r.rollbackChecked)
	peers := r.node.Peers()
	answers := wire.AskAll(ctx, r.node.Transport, peers, rollbackTimeout, wire.WithSeen(&wire.Probe{Seen: true}, r.store.Seen()))
	for range peers {
		r.observe((<-answers).Reply.GetSeen())
	}
}

func (r *Representative) awaitRollbackCheck(ctx context.Context) bool {
	select {
	case <-r.rollbackChecked:
		return true // without touching ctx, which a mount takes for a sign that its call has to wait
	default:
	}
	select {
	case <-r.rollbackChecked:
		return true
	case <-ctx.Done():
		return false
	}
}

func (r *Representative) observe(seen []*record.WriteCount) {
	if r.store.CheckRollback(seen) {
		r.node.Log.Warn("this node's store is older than other nodes have seen it, as after a restore; it has no vote until it has been repaired")
		r.merged.Notify()
		r.report()
	}
}
