package coordinator

// The sessions' way in: these take the mutex and pass on to the sessionTable. No session is served before the
// opening batch has committed, since only then does the map hold all that earlier epochs did (weighted voting 3.1).

import (
	"context"
	"errors"
	"fmt"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

// load waits for the opening batch to commit, reads the coordinator's records, and makes c ready.
func (c *Coordinator) load(h *history, leasesEnd time.Duration) (account *wire.Account, err error) {
	c.mu.Lock()
	err = c.changed.Until(c.ctx, &c.mu, func() bool { return c.log.point.Version >= c.log.opening })
	point := c.log.point
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}
	var sessions []*record.Entry
	for _, keys := range []span.Range{{Lo: recordKeys.Lo, Hi: span.After(wire.QuotaKey)}, span.Key(wire.UsageKey)} {
		for !keys.Empty() {
			var page []*record.Entry
			var next string
			if !c.retry(func() (err error) {
				page, next, err = c.reader.Scan(c.ctx, point, keys, 1024)
				return err
			}) {
				return nil, context.Cause(c.ctx)
			}
			for _, e := range page {
				if recordKeys.Has(e.Key) {
					sessions = append(sessions, e)
				}
				account, err = accountAfter(account, e)
				if err = errors.Join(err, h.load(e)); err != nil {
					return nil, fmt.Errorf("reading %q: %w", e.Key, err)
				}
			}
			keys.Lo = next
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.sessions.load(sessions, leasesEnd); err != nil {
		return nil, err
	}
	c.sessions.account = account
	c.ready = true
	c.reconfigureLocked()
	c.changed.Broadcast()
	c.node.Log.Info("this node coordinates", "epoch", c.epoch, "version", point.Version)
	return account, nil
}

// Serve runs a session's stream.
func (c *Coordinator) Serve(ctx context.Context, hello *wire.Hello, conn wire.Stream) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.ctx, func() { cancel(errStopped) })()
	stream := &sessionStream{out: wire.NewOutbox(), close: cancel}
	s, err := c.greet(ctx, hello, stream)
	if err != nil {
		return err
	}
	go func() { cancel(stream.out.Drain(ctx, conn)) }()
	go func() {
		for {
			frame, err := conn.Recv()
			if err == nil {
				err = c.handle(s, stream, frame)
			}
			if err != nil {
				cancel(err)
				return
			}
		}
	}()
	<-ctx.Done()
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.stream == stream {
		c.sessions.detach(s)
		c.sessions.schedule()
	}
	return context.Cause(ctx)
}

func (c *Coordinator) greet(ctx context.Context, hello *wire.Hello, stream *sessionStream) (*sessionState, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if hello.Epoch != c.epoch || !c.ready || hello.Session.GetName() == "" {
		return nil, errStopped
	}
	return c.sessions.greet(ctx, hello, stream)
}

func (c *Coordinator) handle(s *sessionState, stream *sessionStream, frame *wire.Frame) error {
	if err := verify(frame.Ship); err != nil {
		c.node.Log.Error("refusing a transaction", "session", s.name, "error", err)
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.stream != stream || !c.sessions.attached(s) {
		return errDetached
	}
	c.reconfig.accessed, c.lease.busyAt = true, c.node.Now()
	return c.sessions.handle(s, frame)
}

// verify checks what can be checked without the mutex: payloads, and the length of keys.
func verify(ship *wire.Ship) error {
	for _, txn := range ship.GetTxns() {
		data := make(map[string][]byte, len(txn.Payloads))
		for _, p := range txn.Payloads {
			data[p.Id] = p.Data
		}
		for _, e := range txn.Puts {
			if len(e.Key) > record.MaxKeyBytes {
				return fmt.Errorf("a key has %d bytes", len(e.Key))
			}
			for _, ref := range e.Payloads {
				if ref.GetId() == "" || ref.GetSize() == 0 {
					return fmt.Errorf("%q names an empty payload", e.Key)
				}
				if bytes, fresh := data[ref.Id]; fresh && !ref.Matches(bytes) {
					return fmt.Errorf("a payload of %q has the wrong checksum", e.Key)
				}
			}
		}
	}
	return nil
}

// Renew extends a session's lease to the end of the coordinator's own.
func (c *Coordinator) Renew(renew *wire.Renew) *wire.RenewReply {
	c.mu.Lock()
	defer c.mu.Unlock()
	id := renew.Session
	s := c.sessions.byName[id.GetName()]
	if renew.Epoch != c.epoch || c.ctx.Err() != nil || !c.sessions.attached(s) ||
		s.ordered.instance != id.GetInstance() || s.ordered.generation != id.GetGeneration() {
		return &wire.RenewReply{}
	}
	c.sessions.hear(s, c.lease.until)
	if renew.Restarting {
		c.sessions.hear(s, s.heard+wire.RestartTime)
	}
	if renew.Busy {
		c.lease.busyAt = s.heard
	}
	return &wire.RenewReply{
		Granted:    true,
		LeaseNs:    int64(c.leaseLeftLocked()),
		RestNs:     int64(c.lease.restLeft()),
		TotalBytes: c.followers.space(func(f *follower) uint64 { return f.totalBytes }),
		FreeBytes:  c.followers.freeBytes(),
	}
}

// Inquire says whether a session's lock term has ended, and ends it if the session has long been silent.
func (c *Coordinator) Inquire(q *wire.Inquire) *wire.InquireReply {
	c.mu.Lock()
	defer c.mu.Unlock()
	return &wire.InquireReply{Ended: c.sessions.inquire(q, c.leaseLeftLocked() > 0)}
}
