package boot_test

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"votefs/boot"
)

// process is one run of a node: its disk, its network and its clock.
type process struct {
	*cluster
	host    *host
	service *boot.Service
	handler grpc.MethodHandler
}

type callerKey struct{}

func (p *process) config() boot.Config {
	c, h := p.cluster, p.host
	return boot.Config{
		Node: h.name, Incarnation: 1, Disk: p, Fence: p.fence, Ping: p.ping,
		Nodes:    func() []boot.NodeInfo { p.runs(); return get(c, func() []boot.NodeInfo { return h.catalog.nodes }) },
		Settings: func(string) boot.Settings { return get(c, func() boot.Settings { return h.catalog.settings }) },
		Needed:   func() bool { return get(c, func() bool { c.surveys++; return h.needed }) },
		Named:    func() map[string]uint64 { return get(c, func() map[string]uint64 { return c.named }) },
		Up: func(name string) bool {
			return get(c, func() bool { return time.Now().Before(c.gossipFrom) || c.gossips(h.name, name) })
		},
		Wanted: func() []string { return get(c, func() []string { return c.wanted(h) }) },
		Conn:   func(name string) (grpc.ClientConnInterface, error) { return conn{from: p, to: name}, nil },
		Clock:  func() time.Duration { return time.Hour + time.Duration(h.rate*float64(time.Since(c.began))) },
	}
}

// runs waits out a pause, and reports whether the process is still there.
func (p *process) runs() bool {
	if paused := get(p.cluster, func() chan struct{} { return p.host.paused }); paused != nil {
		<-paused
	}
	return get(p.cluster, func() bool { return p.host.process == p })
}

func (p *process) Write(line []byte) (int, error) {
	_, event, _ := bytes.Cut(bytes.TrimSpace(line), []byte("msg="))
	p.note("    %s: %s", p.host.name, event)
	return len(line), nil
}

func (p *process) Load(_ string, value any) (bool, error) {
	if disk := get(p.cluster, func() []byte { return p.host.disk }); disk != nil {
		return true, json.Unmarshal(disk, value)
	}
	return false, nil
}

func (p *process) Save(_ string, value any) error {
	document, err := json.Marshal(value)
	p.with(func() {
		if p.host.process != p || p.host.diskFails {
			err = errFault
		} else {
			p.host.disk = document
		}
	})
	if err == nil {
		p.saved(document)
	}
	return err
}

func (p *process) fence(_ context.Context, command string, node boot.NodeInfo) error {
	time.Sleep(200*time.Millisecond + get(p.cluster, func() time.Duration { return p.fenceDelay }))
	// A slow command has sent its order, which is carried out whatever becomes of the sender.
	if !p.runs() && get(p.cluster, func() bool { return p.fenceDelay == 0 }) || command != "off" {
		return errFault
	}
	p.with(func() { p.fenced = append(p.fenced, node.Name) })
	p.kill(node.Name)
	time.Sleep(200 * time.Millisecond) // in which the node may be back
	return nil
}

func (p *process) ping(ctx context.Context, anchor string) error {
	if anchor == "gone" || !p.runs() || get(p.cluster, func() bool { return p.host.isolated }) {
		<-ctx.Done()
		return ctx.Err()
	}
	return nil
}

func (p *process) RegisterService(service *grpc.ServiceDesc, _ any) {
	p.with(func() { p.handler = service.Methods[0].Handler })
}

func (c *cluster) open(from, to string) bool {
	return !c.hosts[from].isolated && !c.hosts[to].isolated && !c.cuts[[2]string{from, to}]
}

// gossips reports whether a node is running and can be probed, directly or through one other.
func (c *cluster) gossips(from, to string) bool {
	for via, h := range c.hosts {
		if h.process != nil && c.hosts[to].process != nil && c.open(from, via) && c.open(via, to) {
			return true
		}
	}
	return false
}

// wanted has a node that needs proofs want all that it could use, unless a test says otherwise.
func (c *cluster) wanted(h *host) []string {
	if c.wants != nil {
		return c.wants[h.name]
	} else if !h.needed {
		return nil
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.hosts)), func(name string) bool {
		return c.hosts[name].process != nil && c.hosts[name].paused == nil && c.open(h.name, name)
	})
}

// carry delays a message, and reports whether it arrives. A lossy network also holds some for seconds.
func (c *cluster) carry(from, to string) bool {
	delay, arrives := time.Millisecond, false
	c.with(func() {
		if arrives = c.open(from, to) && c.rng.Float64() >= c.loss; c.rng.Float64() < c.loss {
			delay = time.Duration(c.rng.Float64() * c.rng.Float64() * float64(3*time.Second))
		}
	})
	time.Sleep(delay)
	return arrives
}

type conn struct {
	grpc.ClientConnInterface
	from *process
	to   string
}

// Invoke delivers a request even after its caller has given up, and is silent about what is lost.
func (c conn) Invoke(ctx context.Context, _ string, in, out any, _ ...grpc.CallOption) error {
	p := c.from
	if !p.runs() {
		return errFault
	}
	p.with(func() { p.calls++ })
	replies := make(chan any, 1)
	go func() {
		if !p.carry(p.host.name, c.to) {
			return
		}
		var reply any
		if peer := get(p.cluster, func() *process { return p.hosts[c.to].process }); peer != nil && peer.runs() {
			if handler := get(p.cluster, func() grpc.MethodHandler { return peer.handler }); handler != nil {
				decode := func(to any) error { proto.Merge(to.(proto.Message), in.(proto.Message)); return nil }
				if r, err := handler(nil, context.WithValue(context.Background(), callerKey{}, p.host.name), decode, nil); err == nil && peer.runs() {
					reply = r
				}
			}
		}
		if p.carry(c.to, p.host.name) {
			replies <- reply
		}
	}()
	select {
	case reply := <-replies:
		if p.runs() && reply != nil {
			proto.Merge(out.(proto.Message), reply.(proto.Message))
			return nil
		}
	case <-ctx.Done():
		p.runs()
	}
	return errFault
}
