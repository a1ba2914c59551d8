package coordinator

import (
	"time"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	maxBatchBytes = 4 << 20
	// With this many batches uncommitted, work piles up into the next: this is group commit.
	maxUncommitted = 3
	// Bulky batches do not count, up to this many in all. Disks take them faster in fewer, larger syncs.
	maxInFlight = 8
	// The overlay is rebuilt from the uncommitted batches when it has grown past this.
	maxOverlayItems = 8 << 10
	readRetry       = 50 * time.Millisecond
	// The epoch table keeps at least keptEpochs, and all that an absent member needs up to maxEpochs. A member that
	// has missed more cannot show that its history is this one, and must be replaced.
	keptEpochs = 128
	maxEpochs  = 16 << 10
)

// job is work that needs a place in the commit order: transactions, or a change of the rules.
type job struct {
	txns  []*wire.Txn
	rules *record.Rules
	done  func() // runs under the mutex once the job has committed
}

func (c *Coordinator) submit(j *job) {
	c.jobs = append(c.jobs, j)
	c.work.Notify()
}

// sequence turns jobs into batches until the epoch ends.
func (c *Coordinator) sequence() {
	var o *overlay
	for c.ctx.Err() == nil {
		c.mu.Lock()
		jobs, version, horizon := c.take(), c.last+1, c.horizon()
		if len(jobs) > 0 && (o == nil || o.state.Len() > maxOverlayItems || o.base.Rules != c.point.Rules) {
			o = newOverlay(c.reader, c.point)
			for v := c.point.Version + 1; v <= c.last; v++ {
				o.replay(c.slotAt(v).batch.Facts)
			}
		}
		c.mu.Unlock()
		if len(jobs) == 0 {
			c.work.Wait(c.ctx)
			continue
		}
		s := &slot{batch: &record.Batch{Epoch: c.epoch, Version: version, Rules: jobs[0].rules, Horizon: horizon}}
		d := o.draft(version)
		for _, j := range jobs {
			for _, txn := range j.txns {
				d.apply(txn)
			}
			s.done = append(s.done, j.done)
		}
		for d.finish(c.ctx, s) != nil {
			if !wake.Sleep(c.ctx, readRetry) {
				return
			}
		}
		c.mu.Lock()
		c.order(s)
		c.mu.Unlock()
	}
}

// take returns the jobs for the next batch, if one may be ordered now. A change of the rules is
// alone in flight: it waits for all earlier batches, and later ones wait for it.
func (c *Coordinator) take() (jobs []*job) {
	uncommitted := c.last - c.point.Version
	if len(c.jobs) == 0 || c.proposal != nil || uncommitted >= maxInFlight || c.countedBatches() >= maxUncommitted {
		return nil
	}
	n := 0
	if c.jobs[0].rules != nil && uncommitted == 0 {
		n = 1
	} else {
		for bytes := 0; n < len(c.jobs) && c.jobs[n].rules == nil && bytes < maxBatchBytes; n++ {
			for _, txn := range c.jobs[n].txns {
				bytes += txn.Bytes()
			}
		}
	}
	jobs = append(jobs, c.jobs[:n]...)
	clear(c.jobs[:n])
	c.jobs = c.jobs[n:]
	return jobs
}

func (c *Coordinator) countedBatches() (count int) {
	for version := c.point.Version + 1; version <= c.last; version++ {
		if !c.slotAt(version).bulky {
			count++
		}
	}
	return count
}

// horizon returns the version below which the epoch table is to be forgotten, or 0 if it is to stay.
func (c *Coordinator) horizon() uint64 {
	table := c.table
	if len(table) < 2*keptEpochs {
		return 0
	}
	horizon := table[len(table)-keptEpochs].First
	for _, f := range c.followers {
		horizon = min(horizon, f.complete)
	}
	if horizon = max(horizon, table[max(0, len(table)-maxEpochs)].First); horizon < table[1].First {
		return 0
	}
	return horizon
}
