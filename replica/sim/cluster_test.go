package sim

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"votefs/boot"
	"votefs/replica"
	"votefs/store"
	"votefs/store/memdisk"
	"votefs/store/record"
)

// story is what happened in one run, for when it fails.
type story struct {
	began time.Time
	mu    sync.Mutex // guards the rest
	text  strings.Builder
}

func (s *story) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return fmt.Fprintf(&s.text, "%9.4f %s", time.Since(s.began).Seconds(), line)
}

func (s *story) tell(format string, args ...any) { fmt.Fprintf(s, format+"\n", args...) }

// cluster is the nodes of one run. Only the run's own goroutine starts and stops them. A fence merely
// cuts a node's power, and leaves the rest to reap.
type cluster struct {
	t          *testing.T
	dice       *dice
	net        *network
	story      *story
	history    *history
	names      []string
	members    []*record.Member
	nodes      []*node
	oracle     sync.Mutex // guards the nodes' incarnations, deaths and disks
	credulous  bool
	restores   bool
	firstLevel atomic.Bool
	lullUntil  atomic.Int64 // on the story's clock; no burst of work starts before then
	changes    sync.WaitGroup

	album    *album               // nil unless the nodes take snapshots
	site     *site                // nil if an oracle stands for the boot services
	programs func(n *node)        // starts what runs on a node's filesystem; nil if none is mounted
	holder   atomic.Pointer[node] // where a program last got a lock
}

type node struct {
	c             *cluster
	name, segment string
	clockRate     float64
	diskDelay     func()
	frozenUntil   atomic.Int64  // on the story's clock
	powerSwitch   chan struct{} // held while it starts, and while a fence cuts its power

	disk        *memdisk.Device // nil if it has no store
	incarnation uint64
	dead        uint64 // the incarnation up to which it is proven dead
	up          bool
	store       *store.Store
	documents   map[string][]byte // its boot service's

	// While it runs.
	alive      context.Context
	kill       context.CancelFunc
	log        *slog.Logger
	service    *boot.Service // nil under the oracle
	repairHeld bool
	host       *replica.Host
	container  *replica.Container
	mounts     []*mount
	volume     *volume // nil unless the filesystem is mounted
}

// newCluster starts copies with one vote each, and clients. The first node founds the container, and
// the other copies are added by changes of the rules.
func newCluster(t *testing.T, seed uint64, copies, clients int, m *marks) *cluster {
	c := &cluster{t: t, dice: newDice(seed, 0), story: &story{began: time.Now()}}
	c.history = &history{began: c.story.began, marks: m}
	noise := newDice(seed, 1)
	c.net = &network{
		dice: noise, marks: m, fail: t.Errorf,
		processes: map[string]*process{}, cuts: map[[2]string]bool{}, dark: map[string]bool{},
		maxDelay: 2 * time.Millisecond,
	}
	for i := range copies + clients {
		slowest := pick(c.dice, time.Millisecond, 3*time.Millisecond, 30*time.Millisecond)
		n := &node{
			c: c, name: string(rune('a' + i)), segment: pick(c.dice, "one", "one", "two"),
			clockRate: 0.991 + float64(c.dice.below(19))/1000, powerSwitch: make(chan struct{}, 1), documents: map[string][]byte{},
		}
		n.diskDelay = func() {
			time.Sleep(max(noise.within(slowest), time.Duration(n.frozenUntil.Load())-time.Since(c.story.began)))
		}
		if i < copies {
			c.members = append(c.members, &record.Member{Node: n.name, Votes: 1, Segment: n.segment})
		}
		c.names, c.nodes = append(c.names, n.name), append(c.nodes, n)
	}
	st, err := disks{c.nodes[0], context.Background()}.Open(replica.Root)
	if err == nil {
		err = replica.Bootstrap(st, c.names[0], c.nodes[0].segment)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + c.story.text.String())
		}
	})
	return c
}

func (c *cluster) start(n *node, holdRepair bool) {
	n.powerSwitch <- struct{}{}
	defer func() { <-n.powerSwitch }()
	c.story.tell("start %s, repair held: %v", n.name, holdRepair)
	c.oracle.Lock()
	n.alive, n.kill = context.WithCancel(context.Background())
	n.incarnation++
	n.up, n.store, n.repairHeld = true, nil, holdRepair
	incarnation := n.incarnation
	c.oracle.Unlock()
	p := &process{net: c.net, name: n.name, alive: n.alive}
	booted := time.Now().Add(-c.dice.within(time.Hour))
	clock := func() time.Duration { return time.Duration(float64(time.Since(booted)) * n.clockRate) }
	n.log = slog.New(storyHandler{slog.NewTextHandler(c.story, logOptions), c}).With("node", n.name)
	var proofs replica.Boot = oracleBoot{n, p.alive}
	if c.site != nil {
		n.service = c.site.newService(n, p, incarnation, clock)
		proofs = n.service
	}
	host, err := replica.Start(replica.Config{
		Node: n.name, Incarnation: incarnation, Stores: disks{n, p.alive}, Boot: proofs, Network: p, HoldRepair: holdRepair,
		Peers:          func() []string { return c.names },
		DesiredMembers: func() []*record.Member { return c.members },
		FirstLevel:     c.firstLevel.Load,
		ChainBytes:     pick(c.dice, 0, 1, 1),
		Clock:          clock, Log: n.log,
	})
	if err != nil {
		c.t.Fatal(err)
	}
	p.handler, n.host, n.container = host, host, host.Container(replica.Root)
	c.net.set(func() { c.net.processes[n.name], c.net.dark[n.name] = p, false })
	if n.service != nil {
		n.service.Start()
	}
}

var logOptions = &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}}

// storyHandler fails the run on a refused transaction, which a correct session never sends, and on a
// store that is wrongly taken for an old image.
type storyHandler struct {
	slog.Handler
	c *cluster
}

func (h storyHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return storyHandler{h.Handler.WithAttrs(attrs), h.c}
}

func (h storyHandler) Handle(ctx context.Context, r slog.Record) error {
	if strings.HasPrefix(r.Message, "refusing") || strings.Contains(r.Message, "after a restore") && !h.c.restores {
		h.c.t.Error(r.Message)
	}
	return h.Handler.Handle(ctx, r)
}

// halt ends a node's run without waiting for anything. Its disk keeps only what was synced.
func (c *cluster) halt(n *node) {
	c.oracle.Lock()
	n.kill()
	if n.up = false; n.disk != nil {
		n.disk = n.disk.Crash()
	}
	c.oracle.Unlock()
	c.net.set(func() {}) // tunnels through it are gone
}

// powerOff is halt for the whole machine.
func (c *cluster) powerOff(n *node) {
	c.story.tell("power off %s", n.name)
	c.halt(n)
	c.net.set(func() { c.net.dark[n.name] = true })
}

// reap clears up after the nodes that have lost their power, so that they can be started again.
func (c *cluster) reap() {
	for _, n := range c.running() {
		if n.alive.Err() != nil {
			c.crash(n)
		}
	}
}

// crash stops a node at once.
func (c *cluster) crash(n *node) {
	c.story.tell("crash %s", n.name)
	c.halt(n)
	for _, m := range n.mounts {
		m.die()
	}
	for _, m := range n.mounts {
		m.users.Wait()
	}
	n.volume.unmount(0)
	_ = n.host.Close() // its disk has no power
	if n.service != nil {
		n.service.Close()
	}
	n.container, n.mounts, n.volume = nil, nil, nil
}

// freeze makes a node's writes hang for a while.
func (c *cluster) freeze(n *node, length time.Duration) {
	c.story.tell("freeze the disk of %s for %v", n.name, length)
	n.frozenUntil.Store(int64(time.Since(c.story.began) + length))
}

// stop shuts a node down as SIGTERM would.
func (c *cluster) stop(n *node) {
	c.story.tell("stop %s", n.name)
	for _, m := range n.mounts {
		m.unmount(time.Second)
	}
	n.volume.unmount(time.Second)
	n.volume = nil
	n.host.Leave(n.alive)
	if n.service != nil {
		n.service.Handover(n.alive)
	}
	if err := n.host.Close(); err != nil && n.alive.Err() == nil {
		c.t.Error(err)
	}
	c.crash(n)
	if c.site == nil {
		c.prove(n)
	}
}

func (c *cluster) named(name string) *node { return c.nodes[name[0]-'a'] }

func (c *cluster) running() (up []*node) {
	for _, n := range c.nodes {
		if n.container != nil {
			up = append(up, n)
		}
	}
	return up
}

// shutDown ends everything, and lets the messages still in flight run out.
func (c *cluster) shutDown() {
	for _, n := range c.running() {
		c.crash(n)
	}
	time.Sleep(time.Minute)
}
