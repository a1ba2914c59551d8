// A representative promises no new epoch while the lease that it last granted runs, and never goes back on a promise.
// Write quorums intersect, so at most one coordinator has a lease at a time (weighted voting 3.1).

package representative

import (
	"errors"
	"time"

	"votefs/replica/wire"
	"votefs/store"
)

// leaseGrant is the grant that this representative last made.
type leaseGrant struct {
	epoch      uint64
	until      time.Duration
	resigned   bool // the coordinator has stopped, though its sessions' leases run on
	transferee string
}

// Lease is what a representative has granted and promised in memory. It is stored by the names of its fields.
type Lease struct {
	Promised, Epoch uint64
	Until           time.Duration
	Resigned        bool
}

// Retire grants nothing from now on, and returns what has been. A successor that is given that need not wait out a lease.
func (r *Representative) Retire() Lease {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired = true
	return Lease{r.promised, r.lease.epoch, r.lease.until, r.lease.resigned}
}

// Inherit is for a new representative whose store nobody has used since Retire.
func (r *Representative) Inherit(l Lease) {
	r.promised, r.lease = max(r.promised, l.Promised), leaseGrant{epoch: l.Epoch, until: l.Until, resigned: l.Resigned}
}

// Idle returns how long it will be until this representative could promise a new epoch.
func (r *Representative) Idle() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.idleLocked()
}

// Transferee returns the node that the last coordinator named as it resigned, if it did.
func (r *Representative) Transferee() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.lease.transferee
}

func (r *Representative) idleLocked() time.Duration {
	if r.lease.resigned {
		return 0
	}
	return max(0, r.lease.until-r.node.Now())
}

// grantLocked starts or extends a lease, and reports whether it did. Only a coordinator that has won its
// epoch asks, so a lease to an earlier one is no obstacle.
func (r *Representative) grantLocked(epoch uint64) bool {
	if r.retired || epoch < r.promised || epoch == r.lease.epoch && r.lease.resigned {
		return false
	}
	r.promised, r.lease = epoch, leaseGrant{epoch: epoch, until: r.node.Now() + wire.LeaseTime}
	return true
}

func (r *Representative) heartbeat(heartbeat *wire.Heartbeat, reply *wire.HeartbeatReply) {
	reply.Forked = r.forks(heartbeat.Point, heartbeat.Epoch, heartbeat.Table)
	if reply.Forked {
		return
	}
	reply.TotalBytes, reply.FreeBytes = r.store.Space()
	reply.Stalled = r.Stalled()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !heartbeat.Resign {
		reply.Granted = r.grantLocked(heartbeat.Epoch)
	} else if heartbeat.Epoch == r.lease.epoch {
		r.lease.resigned, r.lease.transferee = true, heartbeat.Transferee
		r.Resigned.Notify()
	}
	reply.Promised = r.promised
	if r.stream.incarnation != r.node.Incarnation() {
		r.stream.ackAgain.Notify()
	}
}

// survey answers a reader that has found no coordinator. No lease may be outstanding at any time
// between the question and the answer.
func (r *Representative) survey(reply *wire.SurveyReply) (err error) {
	asked := r.node.Now()
	reply.TotalBytes, reply.FreeBytes = r.store.Space()
	reply.Point, reply.Intents, err = r.store.Tail()
	reply.Intents = outline(reply.Intents)
	r.mu.Lock()
	defer r.mu.Unlock()
	reply.NoLease = r.lease.until <= asked
	return err
}

func (r *Representative) prepare(prepare *wire.Prepare, reply *wire.PrepareReply) (err error) {
	reply.Forked = r.forks(prepare.Point, 0, nil)
	if reply.Forked {
		return nil
	}
	epoch := prepare.Epoch
	reply.Seen = r.store.Seen()
	reply.Point, reply.Intents, err = r.store.Tail()
	if err != nil {
		return err
	}
	r.mu.Lock()
	r.promised = max(r.promised, r.store.State().Promised) // founding promises an epoch too
	reply.Granted = !r.retired && r.idleLocked() == 0 && (epoch == 0 || epoch > r.promised)
	if reply.Granted {
		r.promised = max(r.promised, epoch)
	}
	reply.Promised, reply.LeaseNs = r.promised, int64(max(0, r.lease.until-r.node.Now()))
	r.mu.Unlock()
	if !reply.Granted || epoch == 0 {
		return nil
	}
	reply.Point, reply.Intents, err = r.store.Promise(epoch)
	if errors.Is(err, store.ErrSuperseded) {
		reply.Granted, err = false, nil
	}
	return err
}
