// Transactions commit in the order in which they ran, and stay queued until they have. So whatever is lost with a node is
// a suffix, and a new coordinator can be sent everything that it lacks (weighted voting 3.1).

package session

import (
	"context"
	"slices"
	"time"

	"votefs/replica/wire"
)

const (
	maxPendingBytes = 40 << 20
	maxPendingTxns  = 8192
	// Transactions wait this long for company, unless somebody is waiting for them or there are
	// shipBytes of them.
	shipDelay = 14 * time.Millisecond
	shipBytes = 2 << 20
)

// pending is a transaction that has run here and has not committed, with all that it takes to replay it.
type pending struct {
	txn     *wire.Txn
	size    int // what it takes here
	bytes   int // what it may take in a batch
	locks   []lock
	note    any
	settled func() // from Options.Pending
	// expendable is set if nobody would miss it.
	expendable bool
	conditions
}

// queue holds the pending transactions, in order.
type queue struct {
	pending        []*pending
	bytes          int
	payloads       map[string][]byte
	seq, committed uint64
	shipped        int // how many of pending have been sent on the present stream
	shippedBytes   int
	window         int    // as in wire.Progress
	due            uint64 // transactions up to this one are sent as soon as the window allows
	unshippedBytes int
	timer          *time.Timer
	syncs          []*syncer
	quota          quota
}

// syncer is a call of Sync.
type syncer struct {
	seq      uint64
	diverted <-chan struct{} // if one of its transactions was diverted, closed once that has been dealt with
}

func (q *queue) full() bool { return q.bytes >= maxPendingBytes || len(q.pending) >= maxPendingTxns }

// lastUnder returns the number of the last pending transaction that relies on what h gives up, or 0.
func (q *queue) lastUnder(h *handback) uint64 {
	for _, p := range slices.Backward(q.pending) {
		if slices.ContainsFunc(p.locks, h.takes) {
			return p.txn.Seq
		}
	}
	return 0
}

func (q *queue) add(p *pending) {
	q.pending, q.bytes, q.unshippedBytes = append(q.pending, p), q.bytes+p.size, q.unshippedBytes+p.size
	q.quota.pend(p.txn, 1)
	q.keepPayloads(p)
}

func (q *queue) keepPayloads(p *pending) {
	for _, payload := range p.txn.Payloads {
		q.payloads[payload.Id] = payload.Data
	}
}

// nextShip returns the next transactions for the present stream, or nil.
func (q *queue) nextShip() *wire.Ship {
	if q.shipped == len(q.pending) || q.pending[q.shipped].txn.Seq > q.due || q.window > 0 && q.shippedBytes >= q.window {
		return nil
	}
	ship := &wire.Ship{}
	for bytes := 0; q.shipped < len(q.pending) && bytes < shipBytes; q.shipped++ {
		ship.Txns = append(ship.Txns, q.pending[q.shipped].txn)
		bytes += q.pending[q.shipped].bytes
		q.shippedBytes += q.pending[q.shipped].size
	}
	return ship
}

// settle lets go of a transaction that has committed or been diverted.
func (q *queue) settle(p *pending) {
	for _, payload := range p.txn.Payloads {
		delete(q.payloads, payload.Id)
	}
	if p.settled != nil {
		p.settled()
	}
}

// commit drops the transactions up to seq.
func (q *queue) commit(seq uint64) {
	q.committed = max(q.committed, seq)
	for len(q.pending) > 0 && q.pending[0].txn.Seq <= seq {
		p := q.pending[0]
		q.settle(p)
		q.quota.pend(p.txn, -1)
		q.pending[0], q.pending = nil, q.pending[1:]
		q.bytes, q.shipped, q.shippedBytes = q.bytes-p.size, max(0, q.shipped-1), max(0, q.shippedBytes-p.size)
	}
}

// enqueueLocked makes a transaction's writes visible in the cache, and sees to their being sent.
func (s *Session) enqueueLocked(p *pending) {
	s.trackLocked(p)
	s.cache.apply(p.txn)
	s.queue.add(p)
	if s.queue.unshippedBytes >= shipBytes {
		s.shipLocked()
	} else if s.queue.timer == nil {
		s.queue.timer = time.AfterFunc(shipDelay, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.shipLocked()
		})
	}
}

func (s *Session) trackLocked(p *pending) {
	if p.settled == nil && s.options.Pending != nil {
		p.settled = s.options.Pending(p.note)
	}
}

// shipLocked has every pending transaction sent that the present stream has not carried.
func (s *Session) shipLocked() {
	q := &s.queue
	if q.timer != nil {
		q.timer.Stop()
	}
	q.timer, q.unshippedBytes, q.due = nil, 0, q.seq
	s.shipDueLocked()
}

func (s *Session) shipDueLocked() {
	for s.stream != nil {
		ship := s.queue.nextShip()
		if ship == nil {
			return
		}
		s.stream.out.Put(&wire.Frame{Ship: ship})
	}
}

// Sync waits until every earlier transaction is on the disks of a write quorum. It returns
// ErrDiverted if one that was still pending has been diverted instead.
func (s *Session) Sync(ctx context.Context) error {
	s.mu.Lock()
	seq := s.queue.seq
	s.mu.Unlock()
	return s.syncTo(ctx, seq)
}

// SyncNeeded is Sync, but does not wait for expendable transactions that no other follows.
func (s *Session) SyncNeeded(ctx context.Context) error {
	var seq uint64
	s.mu.Lock()
	for _, p := range slices.Concat(s.queue.pending, s.recovery.replay) {
		if !p.expendable {
			seq = max(seq, p.txn.Seq)
		}
	}
	s.mu.Unlock()
	return s.syncTo(ctx, seq)
}

func allAfter(txns []*pending, seq uint64) bool { return len(txns) == 0 || txns[0].txn.Seq > seq }

func (s *Session) syncTo(ctx context.Context, seq uint64) error {
	s.mu.Lock()
	q := &s.queue
	call := &syncer{seq: seq}
	q.syncs = append(q.syncs, call)
	s.shipLocked()
	err := s.waitLocked(ctx, func() bool {
		return allAfter(q.pending, seq) && allAfter(s.recovery.replay, seq)
	})
	q.syncs = slices.DeleteFunc(q.syncs, func(o *syncer) bool { return o == call })
	s.mu.Unlock()
	if err != nil || call.diverted == nil {
		return err
	}
	select {
	case <-call.diverted:
	case <-ctx.Done():
	case <-s.ctx.Done():
	}
	return ErrDiverted
}
