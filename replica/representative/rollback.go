// The papers assume stable storage (weighted voting 2). A store that was restored from an old image has forgotten its
// promises, so it casts no vote before other nodes have had the chance to say that they saw it further on.

package representative

import (
	"context"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// rollbackTimeout is how long a store that has just been opened waits to hear from a silent node.
	rollbackTimeout = wire.LeaseTime / 2
	// seenDelay is how long new write counts wait for a write to ride on.
	seenDelay = wire.LeaseTime / 2
)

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

// saveSeen saves the write counts that came after the store's last write, which would otherwise be lost with the process.
func (r *Representative) saveSeen(ctx context.Context) {
	for r.seenNews.Wait(ctx) {
		if written := r.store.WriteCount().Stamp; wake.Sleep(ctx, seenDelay) && r.store.WriteCount().Stamp == written {
			_ = r.check(r.store.SaveSeen()) // logged, and nobody is waiting
		} else {
			r.seenNews.Notify()
		}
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
	news, restored := r.store.CheckRollback(seen)
	if news {
		r.seenNews.Notify()
	}
	if restored {
		r.node.Log.Warn("this node's store is older than other nodes have seen it, as after a restore; it has no vote until it has been repaired")
		r.merged.Notify()
		r.report()
	}
}
