// Package boot is a segment's boot service: it proves nodes dead and raises their ghosts. It knows
// nothing of containers.
//
// A proof (N, i) is a permanent fact: from some instant before anyone learns of it, N's Life never
// again returns a value in 1..i. Suspicion only decides when a proof is sought.
//
// Every node keeps a record of every other, on disk, and passes on what changes. A node's record
// carries its pledge: the terms on which this incarnation may be taken for dead. Others prove it dead
// on those terms and not on their own settings, so it does not matter when new settings reach whom.
package boot

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
)

const (
	// leaseTime is how long a grantor's or an anchor's answer lasts. All nodes must agree on it.
	leaseTime = 1500 * time.Millisecond
	// usableLease leaves a margin for clocks whose rates differ by up to 2%.
	usableLease = leaseTime - leaseTime/50
	// beat paces renewals and probes.
	beat = 250 * time.Millisecond
	// tick paces looking at the configuration, which costs no traffic.
	tick = 100 * time.Millisecond
	// dormantTick takes its place while nobody needs a proof. Being late to pledge is safe, and commands
	// that ask for proofs do not wait for it.
	dormantTick = 2 * time.Second
)

// Node is what the service needs to know of a member of the cluster.
type Node struct{ Name, Address, Segment string }

// Disk keeps documents durably, as a *datadir.Dir does.
type Disk interface {
	Load(name string, value any) (found bool, err error)
	Save(name string, value any) error
}

// Config connects a Service to its node. Its functions are called up to ten times a second from Start
// on, with no lock held.
type Config struct {
	Node string
	// Incarnation is the least that this run may have. The service keeps the true count on Disk.
	Incarnation uint64
	Disk        Disk
	// Nodes lists the cluster, this node included, in the order of joining.
	Nodes func() []Node
	// Up guesses whether a node is running.
	Up       func(node string) bool
	Conn     func(node string) (grpc.ClientConnInterface, error)
	Settings func(segment string) Settings
	// Needed reports whether some container that this node represents uses proofs. Only such a node
	// holds a life lease, is watched, or is ever fenced.
	Needed func() bool
	// Named lists the voters of the containers that use proofs, each with the highest
	// incarnation that their rules name. It lets a fence or an operator cover an incarnation that no
	// boot service within reach has met.
	Named func() map[string]uint64
	// Wanted lists the nodes whose ghosts this node needs in order to serve. Nobody else is fenced for it. If nil,
	// it needs all.
	Wanted func() []string
	// Exited guesses that a node's machine is up and its process is not. It may be nil.
	Exited func(node string) bool
	Log    *slog.Logger

	// These default to CLOCK_BOOTTIME, the shell and the network.
	Clock func() time.Duration
	Fence func(ctx context.Context, command string, node Node) error
	Ping  func(ctx context.Context, anchor string) error
}

// Service is one node's part in the boot service of its segment.
type Service struct {
	config  Config
	log     *slog.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
	shown   atomic.Pointer[shown]
	tending chan struct{} // held from a survey until it is the view, so that the view never goes back
	wake    chan struct{} // ends a dormant tick

	mu      sync.Mutex
	view    view
	table   table
	self    self
	links   map[string]*link
	anchors map[string]*anchor
	ghosts  map[string]uint64 // never changed in place
	ticked  time.Duration
	dormant bool
	resumed time.Duration // silence before this may have been our own pause
}

// shown is what Life and Ghosts read, so that they wait for no lock and no disk.
type shown struct {
	incarnation uint64
	until       time.Duration
	ghosts      map[string]uint64
}

// New loads the service's state and begins an incarnation. Life and Ghosts work at once.
func New(config Config) (*Service, error) {
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	if config.Clock == nil {
		config.Clock = bootClock
	}
	if config.Fence == nil {
		config.Fence = runFence
	}
	if config.Ping == nil {
		config.Ping = ping
	}
	now := config.Clock()
	s := &Service{
		config: config, log: config.Log, ticked: now, wake: make(chan struct{}, 1), tending: make(chan struct{}, 1),
		links: map[string]*link{}, anchors: map[string]*anchor{},
	}
	if err := s.table.load(config.Disk); err != nil {
		return nil, err
	}
	if s.own().Needed {
		s.self.neededUntil = now + neededLinger
	}
	s.view.nodes = config.Nodes()
	s.view.segment = s.view.node(config.Node).Segment
	s.view.settings = config.Settings(s.view.segment)
	if err := s.begin(max(config.Incarnation, s.own().Incarnation+1)); err != nil {
		return nil, fmt.Errorf("cannot begin an incarnation: %w", err)
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.show()
	return s, nil
}

// Start runs the service in the background, until Close.
func (s *Service) Start() {
	s.tend()
	s.tasks.Go(func() {
		for sleep(s.ctx, s.pace(tick), s.wake) {
			s.tend()
		}
	})
}

// Close stops the service and any fence command. Without a Handover first, peers see a crash.
func (s *Service) Close() {
	s.mu.Lock()
	s.self.stopped = true
	s.cancel()
	s.show()
	s.mu.Unlock()
	s.tasks.Wait()
}

// Life returns this node's incarnation, or 0 while it may not vote: its life lease has lapsed, it has
// handed over, or this incarnation is over and the next has not begun. It never blocks.
func (s *Service) Life() uint64 {
	if shown := s.shown.Load(); s.config.Clock() < shown.until {
		return shown.incarnation
	}
	return 0
}

// Ghosts returns the ghosts that run on this node: for nodes of its own segment, the incarnation up to
// which they are proven dead. It never blocks.
func (s *Service) Ghosts() map[string]uint64 { return maps.Clone(s.shown.Load().ghosts) }

func (s *Service) tend() {
	s.tending <- struct{}{}
	defer func() { <-s.tending }()
	view := s.survey()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	now := s.config.Clock()
	if now-s.ticked > 5*tick {
		s.resumed = now
	}
	s.view, s.ticked = view, now
	if view.needed {
		s.self.neededUntil = now + neededLinger
	}
	s.tendLinks()
	s.tendAnchors()
	s.seekProofs()
	s.react()
	for _, l := range s.links {
		if l.resting && s.hasBusiness(l) {
			ring(l.wake)
		}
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

// idle reports whether this node has no pledge to keep, and nobody to watch or stand in for.
func (s *Service) idle() bool {
	for name, l := range s.links {
		if l.node.Segment == s.view.segment && (s.missed(name) || s.watches(l)) {
			return false
		}
	}
	own := s.own()
	return !s.needed() && !own.Needed && own.Terms.Proof == "" && len(s.self.former) == 0 && own.Incarnation > s.self.spent
}

// react draws the consequences of any change. It must precede every release of the lock after one.
func (s *Service) react() {
	s.tendSelf()
	s.tendGhosts()
	s.show()
	was := s.dormant
	if s.dormant = s.idle(); was && !s.dormant {
		ring(s.wake)
		s.wakeLinks()
	}
}

func (s *Service) show() {
	s.shown.Store(&shown{incarnation: s.own().Incarnation, until: s.lifeUntil(), ghosts: s.ghosts})
}

func ring(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// sleep waits for d or for wake, and reports whether ctx is still alive.
func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-wake:
	case <-timer.C:
	}
	return ctx.Err() == nil
}

// bootClock, unlike Go's monotonic time, counts while the machine is suspended.
func bootClock() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("reading CLOCK_BOOTTIME: " + err.Error()) // no lease is safe without it
	}
	return time.Duration(now.Nano())
}
