package replica

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"votefs/replica/coordinator"
	"votefs/replica/representative"
	"votefs/replica/scrub"
	"votefs/replica/session"
	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

const (
	// sessionBits is the room in a session's instance below its node's incarnation.
	sessionBits = 22
	// Below defaultChainBytes, a chain's extra round trips cost more than it saves of the coordinator's link.
	defaultChainBytes = 512 << 10
)

// Container is one node's handle on a container. It is safe for concurrent use.
type Container struct {
	id          string
	config      Config
	node        wire.LocalNode
	reader      *suite.Reader
	local       atomic.Pointer[localReplica] // nil unless this node has a store for the container
	awaited     atomic.Pointer[awaited]
	coordinator atomic.Pointer[coordinator.Coordinator]
	sessions    atomic.Uint32         // how many have been opened
	open        sync.Map              // those that have not ended, as keys
	yielding    atomic.Bool           // the node is about to restart, and does not campaign
	left        atomic.Bool           // the node is stopping, and has done what it can to leave the majority block
	damages     atomic.Uint64         // found in stores that it has closed since
	failure     atomic.Pointer[error] // why its store cannot be opened

	ctx         context.Context
	cancel      context.CancelFunc
	workers     sync.WaitGroup
	reconciling sync.Once

	// opening is a mutex that a context can interrupt. It is held while the store is opened, closed or replaced, and
	// guards the fields below and the setting of local and failure. Methods named Locked need it.
	opening    chan struct{}
	asked      uint64                // how many times a coordinator has asked for the store
	lease      *representative.Lease // from the last process until the store is first opened, and for the next once it is closed
	asideGone  bool                  // no damaged store is being kept
	salvagedAt time.Duration
}

func newContainer(config Config, id string) *Container {
	c := &Container{id: id, config: config, opening: make(chan struct{}, 1)}
	if lease, ok := config.Leases[id]; ok {
		c.lease = &lease
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.node = wire.LocalNode{
		Name: config.Node, Transport: loopback{c}, Peers: config.Peers, Incarnation: config.Boot.Incarnation,
		FindPending: c.findPending, ChainBytes: cmp.Or(config.ChainBytes, defaultChainBytes),
		FirstLevel: config.FirstLevel, Now: config.Clock, Log: config.Log.With("container", config.Path(id)),
		Local: func() *record.Point {
			if s := c.local.Load(); s != nil {
				return s.store.State().Point
			}
			return nil
		},
	}
	c.reader = suite.NewReader(c.node)
	return c
}

// NewSession opens a session, which supersedes any earlier one of this node by the same name.
func (c *Container) NewSession(name string, options session.Options) *session.Session {
	instance := c.config.Incarnation<<sessionBits + uint64(c.sessions.Add(1))
	options.CacheBytes = c.config.CacheBytes
	s := session.New(c.node, c.reader, c.node.Name+"/"+name, instance, options)
	c.open.Store(s, nil)
	s.AfterEnd(func() { c.open.Delete(s) })
	return s
}

func (c *Container) findPending(refs []*record.Ref, data [][]byte) {
	for s := range c.open.Range {
		s.(*session.Session).FindPending(refs, data)
	}
}

func (c *Container) serve(ctx context.Context, stream wire.Stream) error {
	frame, err := stream.Recv()
	if err != nil {
		return err
	}
	if frame.Follow != nil {
		// A new coordinator has not been told that this node is stopping, and would bring it back into the block.
		if c.left.Load() && c.node.Local().GetRules().Member(c.node.Name).GetExcluded() {
			return wire.ErrUnexpected
		}
		c.replaceIfDamaged(frame.Follow)
		s, err := c.openLocal(ctx)
		if err != nil {
			return err
		}
		return s.representative.Follow(ctx, frame.Follow, stream)
	}
	if s := c.local.Load(); frame.Tail != 0 && s != nil {
		return s.representative.SendTail(frame.Tail, stream)
	}
	if coord := c.coordinator.Load(); frame.Hello != nil && coord != nil {
		return coord.Serve(ctx, frame.Hello, stream)
	}
	return wire.ErrUnexpected
}

// loopback is the container's transport, with a short cut to this node.
type loopback struct{ c *Container }

func (l loopback) Call(ctx context.Context, node string, req *wire.Request, empty wire.Reply) (wire.Reply, error) {
	if node == l.c.node.Name {
		return l.c.call(ctx, node, req)
	}
	return empty, l.c.config.Network.Call(ctx, node, l.c.id, req, empty)
}

func (l loopback) Open(ctx context.Context, node string) (wire.Stream, error) {
	if node == l.c.node.Name {
		return wire.Direct(ctx, l.c.serve), nil
	}
	stream, err := l.c.config.Network.Open(ctx, node, l.c.id)
	if err != nil {
		return nil, err
	}
	return wire.InParts(stream), nil
}

// Represented reports whether this node has a store for the container.
func (c *Container) Represented() bool { return c.local.Load() != nil }

// Peek returns the first entries of keys, without locks, if this node coordinates the container.
func (c *Container) Peek(ctx context.Context, keys span.Range) []*record.Entry {
	coord, described := c.coordinator.Load(), &wire.ProbeReply{}
	if coord != nil {
		coord.Describe(described)
	}
	if described.Point == nil {
		return nil
	}
	entries, _, _ := c.reader.Scan(ctx, described.Point, keys, 1) // the caller looks again later
	return entries
}

// NewScrub begins a scrub of all that has been committed so far.
func (c *Container) NewScrub(ctx context.Context, options scrub.Options) (*scrub.Pass, error) {
	return scrub.Begin(ctx, c.node, c.reader, c.newestPoint, options)
}
