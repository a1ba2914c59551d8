package representative

import (
	"errors"
	"time"

	"votefs/replica/wire"
	"votefs/store"
)

// lease is the grant that this representative last made.
type lease struct {
	epoch    uint64
	until    time.Duration
	resigned bool // the coordinator has stopped, though its sessions' leases run on
}

// Idle returns how long it will be until this representative could promise a new epoch.
func (r *Representative) Idle() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bound()
}

func (r *Representative) bound() time.Duration {
	if r.lease.resigned {
		return 0
	}
	return max(0, r.lease.until-r.node.Now())
}

// grant starts or extends a lease, and reports whether it did. Only a coordinator that has won its
// epoch asks, so a lease to an earlier one is no obstacle.
func (r *Representative) grant(epoch uint64) bool {
	if epoch < r.promised || epoch == r.lease.epoch && r.lease.resigned {
		return false
	}
	r.promised, r.lease = epoch, lease{epoch: epoch, until: r.node.Now() + wire.LeaseTime}
	return true
}

func (r *Representative) beat(beat *wire.Beat, reply *wire.Reply) {
	reply.TotalBytes, reply.FreeBytes = r.store.Space()
	reply.Whole = r.store.Durable().Whole()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !beat.Resign {
		reply.Ok = r.grant(beat.Epoch)
	} else if beat.Epoch == r.lease.epoch {
		r.lease.resigned = true
	}
	reply.Promised = r.promised
}

func (r *Representative) prepare(epoch uint64, reply *wire.Reply) (err error) {
	reply.Point = r.store.State().Point
	r.mu.Lock()
	reply.Ok = r.bound() == 0 && (epoch == 0 || epoch > r.promised)
	if reply.Ok {
		r.promised = max(r.promised, epoch)
	}
	reply.Promised, reply.LeaseNs = r.promised, int64(max(0, r.lease.until-r.node.Now()))
	r.mu.Unlock()
	if !reply.Ok || epoch == 0 {
		return nil
	}
	if reply.Point, reply.Intents, err = r.store.Promise(epoch); errors.Is(err, store.ErrSuperseded) {
		reply.Ok, err = false, nil
	}
	return err
}
