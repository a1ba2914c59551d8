package boot_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"votefs/boot"
	"votefs/replica/quorum"
)

var errFault = errors.New("injected fault")

// catalog is one node's idea of the cluster.
type catalog struct {
	nodes    []boot.NodeInfo
	settings boot.Settings // of every segment
}

// host outlives its processes. The cluster's mutex guards it.
type host struct {
	name      string
	catalog   catalog
	needed    bool
	rate      float64 // of its clock
	disk      []byte
	diskFails bool
	process   *process      // nil while it is off
	paused    chan struct{} // closed when it resumes
	isolated  bool          // from the anchor too
}

// cluster runs boot services on a fake clock, network and disks, and checks that no proof is ever false.
type cluster struct {
	t     *testing.T
	began time.Time
	tasks sync.WaitGroup

	mu         sync.Mutex
	rng        *rand.Rand
	hosts      map[string]*host
	catalog    catalog
	cuts       map[[2]string]bool // from, to
	loss       float64
	named      map[string]uint64
	wants      map[string][]string
	fenceDelay time.Duration
	gossipFrom time.Time         // until then, gossip says that everyone is up
	proven     map[string]uint64 // as far as anyone has learnt
	by         map[quorum.ProofKind]int
	calls      int
	surveys    int
	fenced     []string
	history    strings.Builder
}

// simulate runs test on nodes a, b and so on, whose segments are the letters of segments.
func simulate(t *testing.T, seed uint64, segments string, settings boot.Settings, test func(*cluster)) {
	synctest.Test(t, func(t *testing.T) {
		c := &cluster{
			t: t, began: time.Now(), rng: rand.New(rand.NewPCG(seed, 0)), catalog: catalog{settings: settings},
			hosts: map[string]*host{}, cuts: map[[2]string]bool{}, proven: map[string]uint64{}, by: map[quorum.ProofKind]int{},
		}
		defer c.close()
		for _, segment := range segments {
			c.join(string(segment))
		}
		c.publish(c.names()...)
		c.start(c.names()...)
		c.run(2 * time.Second)
		test(c)
	})
}

func (c *cluster) close() {
	c.kill(c.names()...)
	c.tasks.Wait()
	time.Sleep(time.Minute) // for messages in flight
	if c.t.Failed() {
		c.t.Log(c.history.String())
	}
}

func (c *cluster) with(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func get[T any](c *cluster, read func() T) (value T) {
	c.with(func() { value = read() })
	return value
}

func (c *cluster) note(format string, args ...any) {
	c.with(func() { fmt.Fprintf(&c.history, "%v %s\n", time.Since(c.began), fmt.Sprintf(format, args...)) })
}

func (c *cluster) names() []string {
	return get(c, func() []string { return slices.Sorted(maps.Keys(c.hosts)) })
}

func (c *cluster) join(segment string) (name string) {
	c.with(func() {
		name = string(rune('a' + len(c.hosts)))
		c.catalog.nodes = append(slices.Clone(c.catalog.nodes), boot.NodeInfo{Name: name, Segment: segment})
		c.hosts[name] = &host{name: name, catalog: c.catalog, needed: true, rate: 0.991 + 0.018*c.rng.Float64()}
	})
	return name
}

// publish brings some nodes' catalogs up to date.
func (c *cluster) publish(names ...string) {
	c.with(func() {
		for _, name := range names {
			c.hosts[name].catalog = c.catalog
		}
	})
}

// service returns nil for a node that is off.
func (c *cluster) service(name string) *boot.Service {
	return get(c, func() *boot.Service {
		if p := c.hosts[name].process; p != nil {
			return p.service
		}
		return nil
	})
}

func (c *cluster) start(names ...string) {
	for _, name := range names {
		if c.service(name) != nil {
			continue
		}
		c.note("start %s", name)
		p := &process{cluster: c}
		c.with(func() { p.host = c.hosts[name]; p.host.process, p.host.diskFails = p, false })
		config := p.config()
		config.Log = slog.New(slog.NewTextHandler(p, nil))
		service, err := boot.New(config)
		if err != nil {
			continue // it was fenced just now
		}
		service.Register(p, func(ctx context.Context) (string, bool) { return ctx.Value(callerKey{}).(string), true })
		service.Start()
		c.with(func() { p.service = service })
	}
}

func (c *cluster) kill(names ...string) {
	for _, name := range names {
		c.note("kill %s", name)
		service := c.service(name)
		c.with(func() { c.hosts[name].process = nil })
		c.resume(name)
		if service != nil {
			c.tasks.Go(service.Close)
		}
	}
}

func (c *cluster) stop(name string) {
	c.resume(name)
	if service := c.service(name); service != nil {
		c.note("hand over %s", name)
		service.Handover(c.t.Context())
		c.kill(name)
	}
}

func (c *cluster) pause(name string) {
	c.note("pause %s", name)
	c.with(func() {
		if h := c.hosts[name]; h.process != nil && h.paused == nil {
			h.paused = make(chan struct{})
		}
	})
}

func (c *cluster) resume(name string) {
	c.with(func() {
		if h := c.hosts[name]; h.paused != nil {
			close(h.paused)
			h.paused = nil
		}
	})
}

func (c *cluster) isolate(name string, isolated bool) {
	c.note("isolate %s %v", name, isolated)
	c.with(func() { c.hosts[name].isolated = isolated })
}

// cut drops messages one way.
func (c *cluster) cut(from, to string) {
	c.note("cut %s to %s", from, to)
	c.with(func() { c.cuts[[2]string{from, to}] = true })
}

func (c *cluster) heal() {
	c.note("heal")
	for _, name := range c.names() {
		c.resume(name)
		c.with(func() { c.hosts[name].isolated, c.hosts[name].diskFails = false, false })
	}
	c.with(func() { clear(c.cuts); c.loss = 0 })
}

func (c *cluster) incarnation(name string) uint64 {
	if service := c.service(name); service != nil {
		return service.Incarnation()
	}
	return 0
}

// ghosts lists the ghosts that run, as "b on a".
func (c *cluster) ghosts() string {
	var all []string
	for _, name := range c.names() {
		if service := c.service(name); service != nil {
			for dead, incarnation := range service.Ghosts() {
				c.learnt(dead, incarnation, "")
				all = append(all, dead+" on "+name)
			}
		}
	}
	slices.Sort(all)
	return strings.Join(all, ", ")
}

// learnt notes a proof as soon as any node has it.
func (c *cluster) learnt(name string, incarnation uint64, by quorum.ProofKind) {
	c.with(func() {
		if incarnation > c.proven[name] {
			c.proven[name] = incarnation
			c.by[by]++
		}
	})
	c.check(name)
}

func (c *cluster) check(name string) {
	proven := get(c, func() uint64 { return c.proven[name] })
	if incarnation := c.incarnation(name); incarnation != 0 && incarnation <= proven && !c.t.Failed() {
		c.t.Errorf("at %v, %s lives in incarnation %d, and is proven dead up to %d", time.Since(c.began), name, incarnation, proven)
	}
}

func (c *cluster) saved(document []byte) {
	var state struct {
		Records map[string]struct {
			Dead uint64
			By   quorum.ProofKind
		}
	}
	if err := json.Unmarshal(document, &state); err != nil {
		c.t.Error(err)
	}
	for name, r := range state.Records {
		c.learnt(name, r.Dead, r.By)
	}
}

const sampleEvery = 50 * time.Millisecond

func (c *cluster) run(d time.Duration) {
	for ; d > 0; d -= sampleEvery {
		time.Sleep(min(d, sampleEvery))
		c.ghosts()
		for _, name := range c.names() {
			c.check(name)
		}
	}
}

// within requires that exactly these ghosts run before so long has passed.
func (c *cluster) within(d time.Duration, ghosts string) {
	c.t.Helper()
	for ; c.ghosts() != ghosts; d -= sampleEvery {
		if c.run(sampleEvery); d <= 0 {
			c.t.Fatalf("at %v the ghosts are %q, want %q", time.Since(c.began), c.ghosts(), ghosts)
		}
	}
}

// throughout requires that exactly these ghosts run for so long.
func (c *cluster) throughout(d time.Duration, ghosts string) {
	c.t.Helper()
	for ; d > 0; d -= sampleEvery {
		c.within(0, ghosts)
		c.run(sampleEvery)
	}
}

func (c *cluster) wantIncarnation(name string, want uint64) {
	c.t.Helper()
	if got := c.incarnation(name); got != want {
		c.t.Fatalf("at %v the incarnation of %s is %d, want %d", time.Since(c.began), name, got, want)
	}
}
