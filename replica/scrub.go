package replica

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// A step may take long, so a node is given up only once it has ignored a probe for scrubPatience.
	scrubPatience = 5 * time.Second
	// pageTimeout is for a node that answers while its disk does not.
	pageTimeout = time.Minute
)

// The kinds of Damage.
const (
	DamagedPayload  = "damaged-payload"
	MissingPayload  = "missing-payload"
	LostRecord      = "lost-record"
	DisputedRecord  = "disputed-record"
	DamagedStore    = "damaged-store"
	UnownedPayloads = "unowned-payloads"
	WantedCount     = "wanted-count"
)

// Damage is something that a scrub has found in one representative.
type Damage struct {
	Kind, Node string
	Key        string // the entry that it concerns, if any
	Detail     string
	Mended     bool
}

// ScrubOptions say what a Scrub does, and whom it tells.
type ScrubOptions struct {
	// Background has only the payloads of this node verified. Entries are compared between all.
	Background bool
	Pause      func() error // is called between pages, and ends the scrub if it fails
	Found      func(Damage)
	Checked    func(records, payloadBytes uint64)
}

// Scrub verifies and mends the representatives of one container. It is not safe for concurrent use.
type Scrub struct {
	c       *Container
	options ScrubOptions
	point   *record.Point
	nodes   []string // those that still take part, highest rank first

	// Unchecked says why each of the other representatives has been left out.
	Unchecked map[string]string
	// Doubtful is set once some entries could not be shown to be the same everywhere. What looks like
	// damage to the structure, or a payload without an owner, may then be a record that one store has lost.
	Doubtful bool
}

func (c *Container) scrubHere(ctx context.Context, req *wire.Scrub) *wire.Scrubbed {
	if s := c.seat.Load(); s != nil {
		return s.representative.Scrub(ctx, req, c.reader)
	}
	failure := "it has no store yet"
	if trouble := c.trouble(); trouble != "" {
		failure = trouble
	}
	return &wire.Scrubbed{Failure: failure}
}

// Represented reports whether this node has a store for the container.
func (c *Container) Represented() bool { return c.seat.Load() != nil }

// NewScrub begins a scrub of all that has been committed so far.
func (c *Container) NewScrub(ctx context.Context, options ScrubOptions) (*Scrub, error) {
	s := &Scrub{c: c, options: options, point: c.newestPoint(ctx), Unchecked: map[string]string{}}
	for _, m := range s.point.GetRules().GetMembers() {
		s.nodes = append(s.nodes, m.Node)
	}
	if len(s.nodes) == 0 {
		return nil, errors.New("none of its representatives answers")
	}
	return s, nil
}

func (c *Container) newestPoint(ctx context.Context) *record.Point {
	point := c.node.Local()
	for _, reply := range askAll(ctx, c.node.Transport, c.node.Peers(), &wire.Probe{}) {
		if reply.Point.GetVersion() > point.GetVersion() && !record.Forked(point, reply.Point) {
			point = reply.Point
		}
	}
	return point
}

// Nodes returns the representatives that have answered throughout, highest rank first.
func (s *Scrub) Nodes() []string { return s.nodes }

// subjects are the representatives whose disks are to be verified.
func (s *Scrub) subjects() []string {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(node string) bool { return s.options.Background && node != s.c.node.Name })
}

func (s *Scrub) leaveOut(node, why string) {
	s.nodes = slices.DeleteFunc(s.nodes, func(n string) bool { return n == node })
	s.Unchecked[node], s.Doubtful = why, true
}

// step has nodes take a step, all at once, and leaves out of the scrub those that fail.
func (s *Scrub) step(ctx context.Context, nodes []string, req *wire.Scrub) (map[string]*wire.Scrubbed, error) {
	req.Point = s.point
	var mu sync.Mutex
	var asking sync.WaitGroup
	replies := map[string]*wire.Scrubbed{}
	for _, node := range nodes {
		asking.Go(func() {
			reply := s.ask(ctx, node, req)
			mu.Lock()
			defer mu.Unlock()
			replies[node] = reply
		})
	}
	if asking.Wait(); ctx.Err() != nil {
		return nil, ctx.Err()
	}
	maps.DeleteFunc(replies, func(node string, reply *wire.Scrubbed) bool {
		if reply.Damaged {
			s.options.Found(Damage{Kind: DamagedStore, Node: node, Detail: "its store has been stopped: " + reply.Failure})
			s.leaveOut(node, "its store is damaged")
		} else if reply.Failure != "" {
			s.leaveOut(node, reply.Failure)
		}
		return reply.Failure != ""
	})
	return replies, nil
}

func (s *Scrub) ask(ctx context.Context, node string, req *wire.Scrub) *wire.Scrubbed {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if req.Step != wire.Scrub_AUDIT && req.Step != wire.Scrub_TABLES {
		defer time.AfterFunc(pageTimeout, cancel).Stop()
	}
	// Even a call to this node runs apart, since one that waits for a frozen disk cannot be cancelled.
	answer := make(chan *wire.Scrubbed, 1)
	go func() {
		reply, _ := wire.Invoke(ctx, s.c.node.Transport, node, req)
		answer <- reply.GetScrubbed()
	}()
	go func() {
		defer cancel()
		for wake.Sleep(ctx, time.Second) {
			if wire.Ask(ctx, s.c.node.Transport, node, scrubPatience, &wire.Probe{}).Err != nil {
				return
			}
		}
	}()
	select {
	case reply := <-answer:
		if reply != nil {
			return reply
		}
	case <-ctx.Done():
	}
	return &wire.Scrubbed{Failure: "it does not answer"}
}
