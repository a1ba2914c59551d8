package replica

import (
	"context"

	"votefs/replica/coordinator"
	"votefs/replica/wire"
	"votefs/store/record"
)

// call hands a request to its handler, and is the only place that takes a wire.Request apart. Each case must return
// the type of reply that wire/calls.go gives its call. The reply means nothing if there is an error.
func (c *Container) call(ctx context.Context, from string, req *wire.Request) (wire.Reply, error) {
	coord, s := c.coordinator.Load(), c.local.Load()
	switch {
	case req.Probe != nil:
		return c.probe(ctx, req.Probe, req.Seen, coord), nil
	case req.Prepare != nil:
		return c.prepare(ctx, req.Prepare, req.Seen), nil
	case req.Place != nil:
		return &wire.PlaceReply{LatencyNs: int64(coordinator.Latency(ctx, c.node, req.Place.Rules))}, nil
	case req.Scrub != nil:
		return &wire.ScrubReply{Scrubbed: c.scrubHere(ctx, req.Scrub)}, nil
	case req.Create:
		return &wire.EmptyReply{}, c.create(ctx)
	case req.Recover != nil:
		return c.recoverHere(ctx, req.Recover)

	case coord != nil && req.Renew != nil:
		return coord.Renew(req.Renew), nil
	case coord != nil && req.Inquire != nil:
		return coord.Inquire(req.Inquire), nil
	case coord != nil && req.Change != nil:
		return change(ctx, coord, req.Change)
	case coord != nil && req.Leave:
		return &wire.EmptyReply{}, coord.Leave(ctx, from)
	case coord != nil && req.Fetch.GetVersion() != 0:
		return coord.Fetch(req.Fetch), nil

	case s != nil && req.Heartbeat != nil:
		return s.representative.Heartbeat(ctx, req.Heartbeat, req.Seen)
	case s != nil && req.Survey != nil:
		return s.representative.Survey(ctx)
	case s != nil && req.Read != nil:
		return s.representative.Read(ctx, req.Read)
	case s != nil && req.Fetch != nil:
		return s.representative.Fetch(ctx, req.Fetch)
	case s != nil && req.Supply != nil:
		return &wire.EmptyReply{}, s.representative.Supply(ctx, req.Supply)
	}
	return nil, wire.ErrUnexpected
}

// probe and prepare answer even without a store that works: any node may be host to ghosts, and is proof that its own
// earlier incarnations are dead.
func (c *Container) probe(ctx context.Context, probe *wire.Probe, seen []*record.WriteCount, coord *coordinator.Coordinator) (reply *wire.ProbeReply) {
	err := wire.ErrUnexpected
	if s := c.local.Load(); s != nil {
		reply, err = s.representative.Probe(ctx, probe, seen)
	}
	if err != nil {
		reply = &wire.ProbeReply{Incarnation: c.node.Incarnation()}
	}
	reply.Trouble = c.trouble()
	reply.ChecksumErrors += c.damages.Load()
	reply.Ghosts = c.ghosts()
	if coord != nil {
		coord.Describe(reply)
	}
	return reply
}

func (c *Container) prepare(ctx context.Context, prepare *wire.Prepare, seen []*record.WriteCount) (reply *wire.PrepareReply) {
	err := wire.ErrUnexpected
	if s := c.local.Load(); s != nil {
		reply, err = s.representative.Prepare(ctx, prepare, seen)
	}
	if err != nil {
		reply = &wire.PrepareReply{Incarnation: c.node.Incarnation()}
	}
	reply.Ghosts = c.ghosts()
	return reply
}

func (c *Container) ghosts() (ghosts []*wire.Ghost) {
	for node, incarnation := range c.config.Boot.Ghosts() {
		ghosts = append(ghosts, &wire.Ghost{Node: node, Incarnation: incarnation})
	}
	return ghosts
}

func (c *Container) scrubHere(ctx context.Context, req *wire.Scrub) *wire.Scrubbed {
	if s := c.local.Load(); s != nil {
		return s.representative.Scrub(ctx, req, c.reader)
	}
	failure := "it has no store yet"
	if trouble := c.trouble(); trouble != "" {
		failure = trouble
	}
	return &wire.Scrubbed{Failure: failure}
}
