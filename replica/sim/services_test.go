package sim

import (
	"context"
	"encoding/json"
	"errors"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"votefs/boot"
	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/store/base/wake"
)

const (
	// anchor is the host that the nodes of a trusted segment ping.
	anchor = "anchor"
	// gossipDelay is how long a node that has been cut off still seems to be up.
	gossipDelay = 2 * time.Second
)

var errFenceFailed = errors.New("the fence command failed")

// site is what real boot services need around them: the operator's settings, which are the same for
// every segment, and the means to switch machines off.
type site struct {
	c        *cluster
	settings boot.Settings

	fenceTime   time.Duration // the longest that the fence command takes
	fenceFaults float64       // the share of its runs that fail
	fencing     atomic.Int64  // how many are running
	onFence     func(by, target string)
}

// trusts reports whether there are boot services, and they assume that the segment never splits.
func (s *site) trusts() bool { return s != nil && s.settings.Proof == quorum.ProofTrusted }

// newService is wired as in package node. It must not be started before p has its handler.
func (s *site) newService(n *node, p *process, incarnation uint64, clock func() time.Duration) *boot.Service {
	c := s.c
	var members []boot.NodeInfo
	for _, m := range c.nodes {
		members = append(members, boot.NodeInfo{Name: m.name, Segment: m.segment})
	}
	service, err := boot.New(boot.Config{
		Node: n.name, Incarnation: incarnation, Disk: disks{n, p.alive}, Log: n.log, Clock: clock,
		Nodes:    func() []boot.NodeInfo { return members },
		Settings: func(string) boot.Settings { return s.settings },
		Up:       func(name string) bool { return s.seemsUp(n.name, name) },
		Conn:     func(name string) (grpc.ClientConnInterface, error) { return bootConn{from: p, to: name}, nil },
		Needed:   func() bool { return p.host().UsesProofs() },
		Named:    func() map[string]uint64 { return p.host().Voters() },
		Wanted:   func() []string { return p.host().AwaitedDeaths() },
		Exited:   func(name string) bool { return c.net.refuses(n.name, name) },
		Fence:    func(ctx context.Context, _ string, target boot.NodeInfo) error { return s.fence(ctx, p, target.Name) },
		Ping:     func(ctx context.Context, _ string) error { return p.ping(ctx) },
	})
	if err != nil {
		c.t.Fatal(err)
	}
	service.Register(p, func(ctx context.Context) (string, bool) {
		name, ok := ctx.Value(callerKey{}).(string)
		return name, ok
	})
	return service
}

func (s *site) seemsUp(to, name string) bool {
	net := s.c.net
	return net.reaches(to, name) || !net.refuses(to, name) && time.Since(net.apartSince(to, name)) < gossipDelay
}

// fence is the operator's command. It cuts the target's power at some point before it succeeds, and may
// also have done so if it fails.
func (s *site) fence(ctx context.Context, by *process, name string) error {
	c, noise := s.c, s.c.net.dice
	if by.alive.Err() != nil {
		return by.alive.Err()
	}
	s.fencing.Add(1)
	defer s.fencing.Add(-1)
	target := c.named(name)
	s.onFence(by.name, name)
	fails := noise.chance(s.fenceFaults)
	c.history.marks.note("failed fence", fails)
	if !wake.Sleep(ctx, noise.within(s.fenceTime/2)) || by.alive.Err() != nil || fails && (s.fenceFaults == 1 || noise.chance(0.8)) {
		return errFenceFailed
	}
	target.powerSwitch <- struct{}{}
	c.history.marks.note("running node fenced", c.net.find(name) != nil)
	c.powerOff(target)
	<-target.powerSwitch
	if !wake.Sleep(ctx, noise.within(s.fenceTime/2)) || fails {
		return errFenceFailed
	}
	return nil
}

// declareDown is an honest operator's `node down`, and reports whether it was accepted.
func (s *site) declareDown(n *node) bool {
	s.c.reap()
	running := s.c.running()
	if n.container != nil || len(running) == 0 {
		return false
	}
	return s.declareDownOn(pick(s.c.dice, running...), n)
}

func (s *site) declareDownOn(on, n *node) bool {
	err := on.service.Down(on.alive, n.name)
	s.c.story.tell("on %s, declare %s down: %v", on.name, n.name, err)
	s.c.history.marks.note("node down", err == nil)
	return err == nil
}

// Load and Save take no time, since the boot service calls them with a mutex held, and a fake clock
// stands still while any goroutine waits for one.
func (d disks) Load(name string, value any) (found bool, err error) {
	var document []byte
	if err := d.whileAlive(func() { document, found = d.n.documents[name] }); err != nil || !found {
		return false, err
	}
	return true, json.Unmarshal(document, value)
}

func (d disks) Save(name string, value any) error {
	document, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return d.whileAlive(func() { d.n.documents[name] = document })
}

func (p *process) host() *replica.Host { return p.handler.(*replica.Host) }

func (p *process) ping(ctx context.Context) error {
	if p.net.anchored(side{p.name}) {
		return p.alive.Err()
	}
	<-ctx.Done()
	return ctx.Err()
}

type callerKey struct{}

func (p *process) RegisterService(service *grpc.ServiceDesc, _ any) {
	p.boot = service.Methods[0].Handler
}

// bootConn carries the calls of one boot service to another.
type bootConn struct {
	grpc.ClientConnInterface
	from *process
	to   string
}

func (c bootConn) Invoke(ctx context.Context, _ string, in, out any, _ ...grpc.CallOption) error {
	req := in.(proto.Message)
	reply, err := exchange(ctx, c.from, c.to, req, func(target *process) (proto.Message, error) {
		decode := func(into any) error {
			proto.Merge(into.(proto.Message), req)
			return nil
		}
		reply, err := target.boot(nil, context.WithValue(target.alive, callerKey{}, c.from.name), decode, nil)
		if err != nil {
			return nil, err
		}
		return reply.(proto.Message), nil
	})
	if err == nil {
		proto.Merge(out.(proto.Message), reply)
	}
	return err
}
