package membership

import (
	"context"
	"crypto/sha256"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"votefs/store/base/wake"
)

const (
	// reconcileInterval paces rejoining lost peers and comparing catalogs, while there
	// is either to do.
	reconcileInterval = 500 * time.Millisecond
	isolatedRounds    = 20
	// memberlist's timers are slow because they are all that an idle node wakes
	// for. A broken connection shows a death sooner, and catalogs travel directly.
	probeInterval    = 2 * time.Second
	gossipInterval   = 2 * time.Second
	pushPullInterval = time.Minute
	// leaveTimeout is short because peers find out soon enough anyway.
	leaveTimeout = 200 * time.Millisecond
)

// gossip tracks, through memberlist, which peers are alive and which catalog
// each has.
type gossip struct {
	agent     *Agent
	self      string
	transport *gossipTransport
	list      *memberlist.Memberlist
	cancel    context.CancelFunc
	tasks     sync.WaitGroup
	doubt     atomic.Bool // a stranger called, so our catalog may be old
	stopping  atomic.Bool
	alone     int // for how many rounds of reconcile no peer has been in reach

	// mu guards the rest. memberlist takes it under its own lock, so must not be called under it.
	mu      sync.Mutex
	digests map[string]string // of each live peer's catalog
	lost    map[string]bool   // peers that were logged as down
	busy    map[string]bool   // peers that a task is talking to
}

func startGossip(a *Agent) (*gossip, error) {
	ctx, cancel := context.WithCancel(context.Background())
	g := &gossip{
		agent: a, self: a.Self().Name, transport: newGossipTransport(a), cancel: cancel,
		digests: map[string]string{}, lost: map[string]bool{}, busy: map[string]bool{},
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
	config.ProbeInterval, config.ProbeTimeout = probeInterval, packetTimeout
	config.GossipInterval, config.PushPullInterval = gossipInterval, pushPullInterval
	config.SuspicionMult = 2
	config.SuspicionMaxTimeoutMult = 2
	config.AwarenessMaxMultiplier = 2
	announced := a.catalog.Load().digest()
	list, err := memberlist.Create(config)
	if err != nil {
		cancel()
		return nil, err
	}
	g.list = list
	g.tasks.Go(func() { g.reconcile(ctx, announced) })
	return g, nil
}

func (g *gossip) stop() {
	if g.stopping.Swap(true) {
		return
	}
	g.cancel()
	g.announceLeave()
	_ = g.transport.Shutdown()
	g.tasks.Wait()
	_ = g.list.Shutdown()
}

// announceLeave pings every peer, because memberlist adds its news to any packet
// and would otherwise keep it until the next round.
func (g *gossip) announceLeave() {
	_ = g.list.UpdateNode(time.Millisecond) // to say that it is stopping
	g.pingPeers()
	_ = g.list.Leave(time.Millisecond)
	g.pingPeers()
}

func (g *gossip) pingPeers() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	var pings sync.WaitGroup
	for _, peer := range g.agent.peers() {
		if g.agent.Up(peer) {
			pings.Go(func() { _, _ = g.list.Ping(peer, placeholder) })
		}
	}
	go func() {
		pings.Wait()
		cancel()
	}()
	<-ctx.Done()
}

func (g *gossip) alive(name string) bool {
	_, alive := g.digest(name)
	return alive
}

func (g *gossip) digest(name string) (digest string, alive bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	digest, alive = g.digests[name]
	return digest, alive
}

// digest tells apart any two catalogs that have something to learn from each other.
func (c *catalog) digest() string {
	sum := sha256.Sum256(c.encode())
	return string(sum[:digestSize])
}

func (g *gossip) doubtCatalog() {
	g.doubt.Store(true)
	g.agent.news.Notify()
}

// reconcile sleeps for as long as every peer is alive and has this node's catalog.
func (g *gossip) reconcile(ctx context.Context, announced string) {
	for {
		ours := g.agent.catalog.Load().digest()
		if ours != announced {
			announced = ours
			_ = g.list.UpdateNode(time.Millisecond) // the broadcast goes on without us
		}
		g.visitPeers(ctx, ours)
		if !wake.Sleep(ctx, reconcileInterval) || !g.agent.news.Wait(ctx) {
			return
		}
	}
}

func (g *gossip) visitPeers(ctx context.Context, ours string) {
	peers, doubt, lost := g.agent.peers(), g.doubt.Swap(false), 0
	for _, peer := range peers {
		switch theirs, alive := g.digest(peer); {
		case !alive || g.agent.links.unreachable(peer):
			lost++
		case theirs == ours && !doubt:
			continue
		}
		g.talkTo(peer, func() { g.visit(ctx, peer) })
		g.agent.news.Notify()
	}
	if lost > 0 {
		g.agent.followMachine(ctx)
	}
	g.alone++
	if lost < len(peers) || len(peers) == 0 {
		g.alone = 0
	} else if g.alone == isolatedRounds && g.agent.Self().Moves > 0 {
		g.agent.log.Warn("this node reaches no other; if they too have new addresses, restart it with --join and a token from one of them")
	}
}

// visit brings a peer and this node up to date with each other. memberlist
// forgets the dead, so a partition heals only by a new Join.
func (g *gossip) visit(ctx context.Context, peer string) {
	g.agent.exchange(ctx, peer)
	if g.agent.links.unreachable(peer) {
		g.agent.seek(ctx, peer)
	} else {
		_, _ = g.list.Join([]string{peer + "/" + placeholder.String()})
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

// NodeMeta is the catalog's digest, or nothing from a node that is stopping.
func (d delegate) NodeMeta(int) []byte {
	if d.stopping.Load() {
		return nil
	}
	return []byte(d.agent.catalog.Load().digest())
}

func (d delegate) NotifyJoin(peer *memberlist.Node) { d.NotifyUpdate(peer) }

func (d delegate) NotifyUpdate(peer *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.digests[peer.Name] = string(peer.Meta)
	d.agent.news.Notify()
	if d.lost[peer.Name] {
		delete(d.lost, peer.Name)
		d.agent.log.Info("node is back", "node", peer.Name)
	}
}

func (d delegate) NotifyLeave(peer *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.digests, peer.Name)
	d.agent.news.Notify()
	if _, member := d.agent.catalog.Load().byName(peer.Name); member && !d.stopping.Load() {
		d.lost[peer.Name] = true
		if len(peer.Meta) == 0 {
			d.agent.log.Info("node has stopped", "node", peer.Name)
		} else {
			d.agent.log.Warn("node is down", "node", peer.Name)
		}
	}
}

// We gossip nothing but the metadata.

func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}
