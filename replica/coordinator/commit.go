package coordinator

// From a session's Ship to its commit (weighted voting 3.1 and 3.3):
//
//  1. Coordinator.handle (serve.go) verifies the payloads. sessionTable.accept checks the order and the write
//     locks, and submits the transactions with the session's record as one job.
//  2. sequence, here, takes the waiting jobs, reduces them to one batch (overlay.go), and appends it to the log.
//  3. Each follower's goroutine sends it (stream.go). The representative syncs it as an intent, and acknowledges.
//  4. Each acknowledgement calls advanceLocked, here. That asks followerSet.stored (votes.go) how far a write
//     quorum has come, and moves the commit point there.
//  5. The job's callback sends the session its Progress, and the streams carry the new commit point.
//
// The invariant: nobody is told of a batch's commit until a write quorum has it, and all before it, on disk.

import (
	"slices"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// The overlay is rebuilt from the uncommitted batches when it has grown past this.
	maxOverlayItems = 8 << 10
	readRetry       = 50 * time.Millisecond
)

// job is work that needs a place in the commit order: transactions, a change of the rules, or housekeeping.
type job struct {
	origin string // the node whose session has the payloads
	txns   []*wire.Txn
	rules  *record.Rules
	trim   bool   // a step of trimming the history
	done   func() // runs under Coordinator.mu once the job has committed
}

// jobQueue is the jobs that are in no batch yet, in the order in which they will commit. Coordinator.mu guards it.
// Sessions bound what they have outstanding.
type jobQueue struct {
	jobs []*job
	work wake.Notifier // a job has come, or a commit has made room for one
}

func (q *jobQueue) submit(j *job) {
	q.jobs = append(q.jobs, j)
	q.work.Notify()
}

// take returns the jobs for the next batch of log, if one may be ordered now. A change of the rules is
// alone in flight: it waits for all earlier batches, and later ones wait for it.
func (q *jobQueue) take(log *commitLog) (jobs []*job) {
	if len(q.jobs) == 0 || !log.hasRoom() {
		return nil
	}
	n := 0
	if q.jobs[0].rules != nil && len(log.uncommitted()) == 0 {
		n = 1
	} else {
		for bytes := 0; n < len(q.jobs) && q.jobs[n].rules == nil && bytes < maxBatchBytes; n++ {
			for _, txn := range q.jobs[n].txns {
				bytes += txn.Bytes()
			}
		}
	}
	jobs = append(jobs, q.jobs[:n]...)
	clear(q.jobs[:n])
	q.jobs = q.jobs[n:]
	return jobs
}

// sequence turns jobs into batches until the epoch ends. Only it appends to the log, so the next version stays
// free while it reads without the mutex.
func (c *Coordinator) sequence(h *history, account *wire.Account) {
	var o *overlay
	for trimDue, took := false, time.Duration(0); c.ctx.Err() == nil; {
		if h.trim != nil && !trimDue {
			trimDue = true
			time.AfterFunc(2*took+trimPause, c.submitTrim)
		}
		c.mu.Lock()
		jobs := c.queue.take(c.log)
		version, horizon := c.log.last+1, uint64(0)
		if !c.node.FirstLevel() {
			horizon = c.log.horizon(c.followers.least(func(f *follower) uint64 { return f.completeThrough }))
		}
		if len(jobs) > 0 && (o == nil || o.state.Len() > maxOverlayItems || o.base.Rules != c.log.point.Rules) {
			o = newOverlay(c.reader, c.log.point, c.log.uncommitted())
		}
		c.mu.Unlock()
		if len(jobs) == 0 {
			c.queue.work.Wait(c.ctx)
			continue
		}
		s := &slot{batch: &record.Batch{Epoch: c.epoch, Version: version, Rules: jobs[0].rules, Horizon: horizon}}
		var txns []*wire.Txn
		d, before, began := o.draft(version), account, c.node.Now()
		for _, j := range jobs {
			txns, s.done = append(txns, j.txns...), append(s.done, j.done)
			if j.trim && c.retry(func() error { return h.trimStep(c.ctx, d) }) {
				trimDue, took = false, c.node.Now()-began
			}
		}
		var usage []*wire.Txn
		if account, usage = count(account, txns); account != before {
			after := account
			s.done = slices.Concat([]func(){func() { c.sessions.account = after }}, s.done, []func(){c.sessions.spreadAccount})
		}
		if !c.fill(s, d, h, append(txns, usage...)) {
			return
		}
		c.mu.Lock()
		c.log.append(s)
		if s.payloadBytes >= c.node.ChainBytes {
			s.origin = mainOrigin(jobs)
			s.chain = c.chain.next(c.followers, s.origin)
		}
		c.followers.notify(true)
		c.mu.Unlock()
	}
}

// fill gives a slot its facts, and reports false if the epoch ends first.
func (c *Coordinator) fill(s *slot, d *draft, h *history, txns []*wire.Txn) bool {
	var kept *wire.Txn
	if !c.retry(func() (err error) {
		kept, err = h.preserve(c.ctx, d, txns)
		return err
	}) {
		return false
	}
	for _, txn := range append(txns, kept) {
		d.apply(txn)
	}
	h.note(d, txns)
	return c.retry(func() error { return d.finish(c.ctx, s) })
}

// retry repeats a read until it succeeds, and reports false if the epoch ends first.
func (c *Coordinator) retry(read func() error) bool {
	for read() != nil {
		if !wake.Sleep(c.ctx, readRetry) {
			return false
		}
	}
	return c.ctx.Err() == nil
}

func (c *Coordinator) submitTrim() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.queue.submit(&job{trim: true, done: func() {}})
}

// advanceLocked commits what a write quorum has stored.
func (c *Coordinator) advanceLocked() {
	stored := min(c.followers.stored(), c.log.last)
	// An adopted batch commits only under one of this epoch. Otherwise a candidate whose last batch
	// is of an epoch in between could still replace it.
	commits := stored >= c.log.opening && stored > c.log.point.Version && c.ctx.Err() == nil
	if commits {
		c.log.commit(stored, c.rulesChangedLocked)
		c.queue.work.Notify()
	}
	c.followers.notify(commits)
	c.log.trim(c.followers.least(func(f *follower) uint64 { return f.stored.value }))
	c.changed.Broadcast()
}
