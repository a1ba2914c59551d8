package representative

import (
	"context"

	"votefs/replica/wire"
	"votefs/store/record"
)

// vetTimeout is how long a store that has just been opened waits to hear from a silent node.
const vetTimeout = wire.LeaseTime / 2

// vet asks the other nodes how far they have seen this store, and tells them how far it has seen theirs.
func (r *Representative) vet(ctx context.Context) {
	if r.store.Pristine() {
		return
	}
	defer close(r.vetted)
	peers := r.node.Peers()
	answers := wire.AskAll(ctx, r.node.Transport, peers, vetTimeout, wire.WithSeen(&wire.Probe{Seen: true}, r.store.Seen()))
	for range peers {
		r.compare((<-answers).Reply.GetSeen())
	}
}

func (r *Representative) awaitVetting(ctx context.Context) bool {
	select {
	case <-r.vetted:
		return true // without touching ctx, which a mount takes for a sign that its call has to wait
	default:
	}
	select {
	case <-r.vetted:
		return true
	case <-ctx.Done():
		return false
	}
}

func (r *Representative) compare(seen []*record.WriteCount) {
	if r.store.CheckRollback(seen) {
		r.node.Log.Warn("this node's store is older than other nodes have seen it, as after a restore; it has no vote until it has been repaired")
		r.merged.Notify()
		r.report()
	}
}
