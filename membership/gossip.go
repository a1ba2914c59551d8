package membership

import (
	"context"
	"encoding/binary"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// tendInterval paces rejoining lost peers and fetching newer catalogs.
	tendInterval = 500 * time.Millisecond
	// leaveTimeout is short because peers find out soon enough anyway.
	leaveTimeout = 300 * time.Millisecond
)

// gossip tracks, through memberlist, which peers are alive and which version of
// the catalog each has.
type gossip struct {
	node      *Node
	self      string
	transport *transport
	list      *memberlist.Memberlist
	cancel    context.CancelFunc
	tasks     sync.WaitGroup
	doubt     atomic.Bool // a stranger called, so our catalog may be old
	stopping  atomic.Bool

	mu       sync.Mutex
	versions map[string]uint64 // of each live peer's catalog
	lost     map[string]bool   // peers that were logged as down
	busy     map[string]bool   // peers that a task is talking to
}

func startGossip(n *Node) (*gossip, error) {
	ctx, cancel := context.WithCancel(context.Background())
	g := &gossip{
		node: n, self: n.Self().Name, transport: newTransport(n), cancel: cancel,
		versions: map[string]uint64{}, lost: map[string]bool{}, busy: map[string]bool{},
	}
	config := memberlist.DefaultLANConfig()
	config.Name = g.self
	config.Transport = g.transport
	config.RequireNodeNames = true
	config.Delegate, config.Events = delegate{g}, delegate{g}
	config.LogOutput = io.Discard
	config.EnableCompression = false // messages are tiny, and compressors are not
	config.DisableTcpPings = true    // packets already travel by TCP
	config.TCPTimeout = exchangeTimeout
	config.SuspicionMult = 3
	config.SuspicionMaxTimeoutMult = 2
	config.AwarenessMaxMultiplier = 2
	announced := n.catalog.Load().Version
	var err error
	if g.list, err = memberlist.Create(config); err != nil {
		cancel()
		return nil, err
	}
	g.tasks.Go(func() { g.tend(ctx, announced) })
	return g, nil
}

func (g *gossip) stop() {
	if g.stopping.Swap(true) {
		return
	}
	g.cancel()
	_ = g.list.Leave(leaveTimeout)
	_ = g.transport.Shutdown()
	g.tasks.Wait()
	_ = g.list.Shutdown()
}

func (g *gossip) alive(name string) bool {
	_, alive := g.version(name)
	return alive
}

func (g *gossip) version(name string) (version uint64, alive bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	version, alive = g.versions[name]
	return version, alive
}

func (g *gossip) doubtCatalog() { g.doubt.Store(true) }

func (g *gossip) tend(ctx context.Context, announced uint64) {
	ticker := time.NewTicker(tendInterval)
	defer ticker.Stop()
	for {
		ours := g.node.catalog.Load().Version
		if ours != announced {
			announced = ours
			_ = g.list.UpdateNode(time.Millisecond) // the broadcast goes on without us
		}
		doubt := g.doubt.Swap(false)
		for _, peer := range g.node.peers() {
			switch theirs, alive := g.version(peer); {
			case !alive:
				// memberlist forgets the dead, so a partition heals only by a new Join.
				g.talkTo(peer, func() { g.rejoin(ctx, peer) })
			case doubt || theirs > ours:
				g.talkTo(peer, func() { g.node.exchange(ctx, peer) })
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (g *gossip) rejoin(ctx context.Context, peer string) {
	if _, err := g.list.Join([]string{peer + "/" + placeholder.String()}); err != nil && g.node.failingConn(peer) == nil {
		g.node.exchange(ctx, peer) // memberlist's error hides whether the peer refuses this node
	}
}

// talkTo runs task in the background, so that a silent peer delays no other,
// unless the last task for that peer is still running.
func (g *gossip) talkTo(peer string, task func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.busy[peer] {
		return
	}
	g.busy[peer] = true
	g.tasks.Go(func() {
		task()
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.busy, peer)
	})
}

// delegate receives memberlist's callbacks, which run under its lock and must
// neither block nor call it.
type delegate struct{ *gossip }

func (d delegate) NodeMeta(int) []byte {
	return binary.AppendUvarint(nil, d.node.catalog.Load().Version)
}

func (d delegate) NotifyJoin(peer *memberlist.Node) { d.NotifyUpdate(peer) }

func (d delegate) NotifyUpdate(peer *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.versions[peer.Name], _ = binary.Uvarint(peer.Meta)
	if d.lost[peer.Name] {
		delete(d.lost, peer.Name)
		d.node.log.Info("node is back", "node", peer.Name)
	}
}

func (d delegate) NotifyLeave(peer *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.versions, peer.Name)
	if !d.stopping.Load() {
		d.lost[peer.Name] = true
		d.node.log.Warn("node is down", "node", peer.Name)
	}
}

// We gossip nothing but the metadata.

func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
