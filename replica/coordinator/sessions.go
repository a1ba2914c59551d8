package coordinator

import (
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

// reclaimTime is how long a new coordinator gives live sessions to reclaim their locks.
const reclaimTime = 500 * time.Millisecond

// recordKeys are the keys of the sessions' records, each followed by a session's name.
var recordKeys = span.Range{Lo: "\x01s", Hi: "\x01t"}

// sessionRecord is a wire.SessionRecord that can be copied.
type sessionRecord struct {
	instance, generation, lockTerm, seq uint64
	broken                              bool
}

// client is what the coordinator knows of one session.
type client struct {
	name      string
	ordered   sessionRecord // as it will be when everything submitted has committed
	committed sessionRecord
	intact    uint64 // if it is broken, a version up to which it had its locks
	attempt   uint64 // of the last Hello
	link      *link  // nil while it has no stream

	read, write span.Set      // read includes write
	until       time.Duration // its locks may not be taken from it before then
	heard       time.Duration
}

// loadSessions waits for the opening batch to commit, and reads the sessions' records. Each session
// that is not broken is taken to hold every lock, until it says which it does hold or is broken.
func (c *Coordinator) loadSessions(leasesEnd time.Duration) error {
	c.mu.Lock()
	err := c.changed.Until(c.ctx, &c.mu, func() bool { return c.point.Version >= c.opening })
	point := c.point
	c.mu.Unlock()
	var entries []*record.Entry
	for keys := recordKeys; err == nil && !keys.Empty(); {
		if page, next, failure := c.reader.Scan(c.ctx, point, keys, 1024); failure == nil {
			entries, keys.Lo = append(entries, page...), next
		} else if !wake.Sleep(c.ctx, readRetry) {
			err = failure
		}
	}
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.node.Now()
	for _, e := range entries {
		var s wire.SessionRecord
		if err := proto.Unmarshal(e.Value, &s); err != nil {
			c.cancel(fmt.Errorf("reading the record of session %q: %w", e.Key, err))
			return err
		}
		cl := &client{name: e.Key[len(recordKeys.Lo):], intact: s.Intact, until: max(leasesEnd, now+reclaimTime), heard: now}
		cl.ordered = sessionRecord{s.Instance, s.Generation, s.LockTerm, s.Seq, s.Broken}
		if cl.committed = cl.ordered; !s.Broken {
			cl.read.Add(wire.SessionKeys)
			cl.write.Add(wire.SessionKeys)
		}
		c.clients[cl.name] = cl
	}
	c.ready = true
	c.reconfigure()
	c.changed.Broadcast()
	c.node.Log.Info("this node coordinates", "epoch", c.epoch, "version", point.Version)
	return nil
}

// commit submits txns together with the client's record, and runs done once they have committed.
func (c *Coordinator) commit(cl *client, txns []*wire.Txn, done func()) {
	s := cl.ordered
	value, err := proto.Marshal(&wire.SessionRecord{
		Instance: s.instance, Generation: s.generation, LockTerm: s.lockTerm, Seq: s.seq, Broken: s.broken, Intact: cl.intact,
	})
	if err != nil {
		c.cancel(err)
		return
	}
	put := &wire.Txn{Puts: []*record.Entry{{Key: recordKeys.Lo + cl.name, Value: value}}}
	c.submit(&job{txns: append(txns[:len(txns):len(txns)], put), done: func() {
		cl.committed = s
		done()
	}})
}

// markBroken marks a session broken and, only once that has committed, frees its locks. If forfeit, its
// lockTerm ends as well.
func (c *Coordinator) markBroken(cl *client, forfeit bool, done func()) {
	first := !cl.ordered.broken
	if first {
		cl.intact = c.point.Version
	}
	if cl.ordered.broken = true; forfeit {
		cl.ordered.lockTerm++
	}
	c.withdraw(cl) // a lock granted from now on would never be freed
	c.commit(cl, nil, func() {
		if first {
			cl.intact = c.point.Version // its own transactions may have committed meanwhile
		}
		cl.read, cl.write = span.Set{}, span.Set{}
		done()
		c.schedule()
	})
}

// Renew extends a session's lease to the end of the coordinator's own.
func (c *Coordinator) Renew(renew *wire.Renew) *wire.RenewReply {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := renew.Session
	cl := c.clients[id.GetName()]
	if renew.Epoch != c.epoch || c.ctx.Err() != nil || cl == nil || cl.link == nil || cl.ordered.broken || c.longSilent(cl) ||
		cl.ordered.instance != id.GetInstance() || cl.ordered.generation != id.GetGeneration() {
		return &wire.RenewReply{}
	}
	cl.until, cl.heard = max(cl.until, c.leaseUntil), c.node.Now()
	if renew.Busy {
		c.busyAt = cl.heard
	}
	return &wire.RenewReply{
		Granted:    true,
		LeaseNs:    int64(c.leaseLeft()),
		RestNs:     int64(c.restLeft()),
		TotalBytes: c.space(func(f *follower) uint64 { return f.totalBytes }),
		FreeBytes:  c.freeBytes(),
	}
}

// longSilent reports whether what comes from a session now may have lain in the network for long.
func (c *Coordinator) longSilent(cl *client) bool { return c.node.Now() > cl.heard+wire.StreamSilence }

// Inquire says whether a session's lockTerm has ended, and ends it if the session has long been silent.
func (c *Coordinator) Inquire(q *wire.Inquire) *wire.InquireReply {
	c.mu.Lock()
	defer c.mu.Unlock()
	cl := c.clients[q.Name]
	if cl == nil {
		return &wire.InquireReply{}
	}
	ended := func(s sessionRecord) bool {
		return s.instance > q.Instance || s.instance == q.Instance && s.lockTerm > q.LockTerm
	}
	if !ended(cl.ordered) && c.leaseLeft() > 0 && c.node.Now() > max(cl.heard+wire.LockTermTime, cl.until) {
		c.detach(cl)
		c.markBroken(cl, true, func() {})
	}
	return &wire.InquireReply{Ended: ended(cl.committed)}
}
