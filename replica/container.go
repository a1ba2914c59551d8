// Package replica is one node's share of a container: its representative if it has one, the
// coordinator while it holds the lease, and its sessions.
package replica

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"votefs/replica/coordinator"
	"votefs/replica/quorum"
	"votefs/replica/representative"
	"votefs/replica/session"
	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store"
	"votefs/store/record"
)

// CatalogKey is where the root container keeps the cluster's catalog.
const CatalogKey = "\x02catalog"

// Config is what a container needs of its node.
type Config struct {
	Node        string
	Incarnation uint64       // higher after every restart
	Store       *store.Store // nil on a node that is only a client
	Transport   wire.Transport
	Peers       func() []string // the names of all nodes, this one among them
	Seats       func() []Seat   // who is to be a representative; nil leaves the rules alone
	HoldRepair  bool            // leave holes unfilled, for tests
	Log         *slog.Logger
	Clock       wire.Clock // nil for the real one
}

// Container is safe for concurrent use.
type Container struct {
	config         Config
	node           wire.Node
	reader         *suite.Reader
	representative *representative.Representative // nil on a client
	coordinator    atomic.Pointer[coordinator.Coordinator]
	sessions       atomic.Uint32
	cancel         context.CancelFunc
	workers        sync.WaitGroup
}

// Found makes st the only copy of a new container. It does nothing to a store that already has rules.
func Found(st *store.Store, node string) error {
	state := st.State()
	if state.Point.GetRules() != nil {
		return nil
	}
	rules := quorum.Majority([]*record.Member{{Node: node, Disk: state.Disk, Votes: 1}})
	rules.Generation = 1
	const epoch = 1
	if err := st.Follow(epoch, nil, nil, 1); err != nil {
		return err
	}
	if err := st.Append(epoch, 1, &record.Batch{Epoch: epoch, Version: 1, Rules: rules}, nil); err != nil {
		return err
	}
	_, err := st.Sync()
	return err
}

// Start returns at once. The caller is to pass the container what other nodes send to it.
func Start(config Config) *Container {
	c := &Container{config: config}
	c.node = wire.Node{Name: config.Node, Transport: loopback{c}, Peers: config.Peers, Now: config.Clock, Log: config.Log}
	if c.node.Now == nil {
		c.node.Now = wire.BootClock
	}
	c.reader = suite.NewReader(c.node)
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.Background())
	if config.Store != nil {
		c.representative = representative.New(c.node, config.Store)
		c.workers.Go(func() { c.representative.Run(ctx) })
		c.workers.Go(func() { c.stand(ctx) })
		if !config.HoldRepair {
			c.workers.Go(func() { c.representative.Repair(ctx, c.reader) })
		}
	}
	return c
}

// Close stops coordinating, so that another node can take over at once, and stops repairing.
func (c *Container) Close() {
	c.cancel()
	c.workers.Wait()
}

// NewSession opens a session, which supersedes any earlier one of this node by the same name.
func (c *Container) NewSession(name string, options session.Options) *session.Session {
	instance := c.config.Incarnation<<32 | uint64(c.sessions.Add(1))
	return session.New(c.node, c.reader, c.node.Name+"/"+name, instance, options)
}

// Call implements wire.Handler.
func (c *Container) Call(ctx context.Context, _ string, req *wire.Request) (*wire.Reply, error) {
	leader := c.coordinator.Load()
	switch {
	case leader != nil && req.Renew != nil:
		return leader.Renew(req.Renew), nil
	case leader != nil && req.Inquire != nil:
		return leader.Inquire(req.Inquire), nil
	case c.representative == nil:
		return nil, wire.ErrUnexpected
	}
	reply, err := c.representative.Call(ctx, req)
	if err == nil && leader != nil && req.Probe != nil {
		if reply.Leading = leader.Leading(); reply.Leading != 0 {
			reply.Point = leader.Point()
		}
	}
	return reply, err
}

// Serve implements wire.Handler.
func (c *Container) Serve(ctx context.Context, _ string, stream wire.Stream) error {
	frame, err := stream.Recv()
	if err != nil {
		return err
	}
	if frame.Follow != nil && c.representative != nil {
		return c.representative.Follow(ctx, frame.Follow, stream)
	}
	if leader := c.coordinator.Load(); frame.Hello != nil && leader != nil {
		return leader.Serve(ctx, frame.Hello, stream)
	}
	return wire.ErrUnexpected
}

// loopback is the node's transport, with a short cut to the node itself.
type loopback struct{ c *Container }

func (l loopback) Call(ctx context.Context, node string, req *wire.Request) (*wire.Reply, error) {
	if node == l.c.node.Name {
		return l.c.Call(ctx, node, req)
	}
	return l.c.config.Transport.Call(ctx, node, req)
}

func (l loopback) Open(ctx context.Context, node string) (wire.Stream, error) {
	if node == l.c.node.Name {
		return wire.Direct(ctx, l.c, node), nil
	}
	return l.c.config.Transport.Open(ctx, node)
}
