package boot

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"time"

	"votefs/replica/quorum"
	"votefs/store/base/clock"
	"votefs/store/base/wake"
)

// Service is one node's part in the boot service of its segment. It runs the goroutines, and holds the lock, under
// which its parts work.
type Service struct {
	env
	config      Config
	client      *rpcClient
	ctx         context.Context
	cancel      context.CancelFunc
	tasks       sync.WaitGroup
	reconciling chan struct{} // held, before mu, from taking a roster until it is in use, so that the roster never goes back
	notifier    wake.Notifier // ends a dormant tick

	// mu guards the fields below, and all that is in them. The disk is written under it. No call to a node, ping or
	// fence is made under it, and no function of Config is called but Clock. After a change, reactLocked precedes its release.
	mu      sync.Mutex
	table   *recordTable
	cluster *clusterState
	anchors anchorSet
	grantor *grantor
	fencer  *fencer
	lease   *incarnationLease
	prover  *prover
	ghosts  *ghostHost
	dormant bool
}

// New loads the service's state and begins an incarnation. Incarnation and Ghosts work at once.
func New(config Config) (*Service, error) {
	if config.Clock == nil {
		config.Clock = clock.Boot
	}
	if config.Fence == nil {
		config.Fence = runFence
	}
	if config.Ping == nil {
		config.Ping = ping
	}
	env := env{self: config.Node, now: config.Clock, log: cmp.Or(config.Log, slog.New(slog.DiscardHandler))}
	cluster := &clusterState{env: env, ticked: env.now(), roster: config.firstRoster(), peers: map[string]*peer{}}
	table, err := loadRecords(env, config.Disk, cluster.notifyPeers)
	if err != nil {
		return nil, err
	}
	cluster.table = table
	s := &Service{env: env, config: config, table: table, cluster: cluster, anchors: anchorSet{}, notifier: wake.NewNotifier(), reconciling: make(chan struct{}, 1)}
	s.client = &rpcClient{self: env.self, serve: s.serve, conn: config.Conn}
	s.grantor = &grantor{env: env, table: table, grantedUntil: map[string]time.Duration{}}
	s.fencer = &fencer{env: env, cluster: cluster, client: s.client, command: config.Fence, wantedUntil: map[string]time.Duration{}}
	s.lease = &incarnationLease{env: env, cluster: cluster, table: table, anchors: s.anchors}
	s.prover = &prover{env: env, cluster: cluster, client: s.client, fencer: s.fencer, anchors: s.anchors, backoffs: map[string]*proofBackoff{}}
	s.ghosts = &ghostHost{env: env, cluster: cluster, logged: map[string]uint64{}}

	s.lease.noteNeeded(table.own().Needed)
	if err := s.lease.begin(max(config.Incarnation, table.own().Incarnation+1)); err != nil {
		return nil, fmt.Errorf("cannot begin an incarnation: %w", err)
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.lease.publish()
	return s, nil
}

// Start runs the service in the background, until Close.
func (s *Service) Start() {
	s.reconcile()
	s.tasks.Go(func() {
		for s.notifier.Sleep(s.ctx, s.pace(tick)) {
			s.reconcile()
		}
	})
}

// Close stops the service and any fence command. Without a Handover first, peers see a crash.
func (s *Service) Close() {
	s.mu.Lock()
	s.cluster.stopped = true
	s.cancel()
	s.lease.publish()
	s.mu.Unlock()
	s.tasks.Wait()
}

// Incarnation returns this node's incarnation, or 0 while it may not vote: its incarnation lease has lapsed, it has
// handed over, or this incarnation is over and the next has not begun. It never blocks.
func (s *Service) Incarnation() uint64 { return s.lease.current() }

// Ghosts returns the ghosts that run on this node: for nodes of its own segment, the incarnation up to
// which they are proven dead. It never blocks.
func (s *Service) Ghosts() map[string]uint64 { return maps.Clone(s.ghosts.hosted()) }

// reconcile is one tick: it reads the configuration, and starts and stops what that calls for.
func (s *Service) reconcile() {
	s.reconciling <- struct{}{}
	defer func() { <-s.reconciling }()
	roster := s.config.roster()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	s.cluster.tick(roster)
	s.lease.noteNeeded(roster.needed)
	s.reconcilePeersLocked()
	s.reconcileAnchorsLocked()
	s.prover.seek(func(a proofAttempt) { s.tasks.Go(func() { s.attemptProof(a) }) })
	s.reactLocked()
	for _, p := range s.cluster.peers {
		if p.resting && s.mustCallLocked(p) {
			p.notifier.Notify()
		}
	}
}

// reactLocked draws the consequences of any change.
func (s *Service) reactLocked() {
	s.lease.reconcile()
	s.ghosts.reconcile()
	s.lease.publish()
	wasDormant := s.dormant
	s.dormant = s.cluster.idle() && s.lease.idle()
	if wasDormant && !s.dormant {
		s.notifier.Notify()
		s.cluster.notifyPeers()
	}
}

// pace stretches the time between rounds while the service is dormant.
func (s *Service) pace(usual time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dormant {
		return dormantTick
	}
	return usual
}

// spawn runs task in the background, until Close or a call of stop.
func (s *Service) spawn(task func(context.Context)) (stop context.CancelFunc) {
	ctx, stop := context.WithCancel(s.ctx)
	s.tasks.Go(func() { task(ctx) })
	return stop
}

// reconcilePeersLocked keeps a peer for every other node. One that changes its segment starts afresh.
func (s *Service) reconcilePeersLocked() {
	c := s.cluster
	for name, p := range c.peers {
		if c.node(name).Segment != p.Segment {
			p.stop()
			delete(c.peers, name)
			delete(s.grantor.grantedUntil, name)
			delete(s.fencer.wantedUntil, name)
			delete(s.prover.backoffs, name)
			delete(s.ghosts.logged, name)
		}
	}
	for _, n := range c.nodes {
		if p := c.peers[n.Name]; p != nil {
			p.NodeInfo = n
		} else if n.Name != s.self {
			p := &peer{NodeInfo: n, notifier: wake.NewNotifier(), upSince: s.now(), upAt: -forever}
			c.peers[n.Name], s.prover.backoffs[n.Name] = p, new(proofBackoff)
			s.grantor.add(n.Name)
			p.stop = s.spawn(func(ctx context.Context) { s.exchangeWith(ctx, n.Name, p) })
		}
	}
}

// reconcileAnchorsLocked pings the anchors that this node's lease rests on, and those that could prove a peer dead.
func (s *Service) reconcileAnchorsLocked() {
	desired := map[string]bool{}
	for _, m := range s.lease.inUse() {
		if m.Proof == quorum.ProofTrusted {
			desired[m.Anchor] = true
		}
	}
	for name := range s.cluster.peers {
		if m := s.cluster.record(name).Method; s.cluster.settings.trusts(m) && s.cluster.doubts(name) {
			desired[m.Anchor] = true
		}
	}
	for host, a := range s.anchors {
		if !desired[host] {
			a.stop()
			delete(s.anchors, host)
		}
	}
	for host := range desired {
		if s.anchors[host] == nil {
			a := &anchor{env: s.env, host: host, steady: s.now()}
			s.anchors[host] = a
			a.stop = s.spawn(func(ctx context.Context) { s.pingAnchor(ctx, a) })
		}
	}
}

func (s *Service) pingAnchor(ctx context.Context, a *anchor) {
	for {
		start := s.now()
		pingCtx, cancel := context.WithTimeout(ctx, probeTimeout)
		err := s.config.Ping(pingCtx, a.host)
		cancel()
		if ctx.Err() != nil {
			return
		}
		s.mu.Lock()
		s.lease.checkAnchored() // before this answer can hide a lapse
		a.notePing(start, err)
		s.reactLocked()
		s.mu.Unlock()
		if !wake.Sleep(ctx, heartbeat-(s.now()-start)) {
			return
		}
	}
}

func (s *Service) attemptProof(a proofAttempt) {
	proven := a.run(s.ctx, func(f func()) {
		s.mu.Lock()
		defer s.mu.Unlock()
		f()
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.prover.finish(a, proven)
	s.reactLocked()
}
