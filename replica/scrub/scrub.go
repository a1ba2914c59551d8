// Package scrub verifies the representatives of a container against their checksums and each other, and repairs one
// from the others. Two representatives that are complete through a version must agree on every entry and gap that is no
// newer, so any difference there is damage (replicated directories 3).
//
// A Pass runs on one node and asks each representative to take its steps, which representative/scrub.go carries out on
// the store. Package fsck then checks the files' structure, and cmd/internal/control runs the two in turn.
package scrub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"votefs/replica/suite"
	"votefs/replica/wire"
	"votefs/store/base/wake"
	"votefs/store/record"
)

const (
	// A step may take long, so a node is given up only once it has ignored a probe for silenceTimeout.
	silenceTimeout = 5 * time.Second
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
	Repaired   bool
}

// Options say what a Pass does, and whom it tells.
type Options struct {
	// Background has only the payloads of this node verified. Entries are compared between all.
	Background bool
	Pause      func() error // is called between pages, and ends the scrub if it fails
	Found      func(Damage)
	Checked    func(records, payloadBytes uint64)
}

// Pass verifies and repairs the representatives of one container. It is not safe for concurrent use.
type Pass struct {
	node    wire.LocalNode
	reader  *suite.Reader
	newest  func(context.Context) *record.Point
	options Options
	point   *record.Point
	nodes   []string // those that still take part, highest rank first

	// Unchecked says why each of the other representatives has been left out.
	Unchecked map[string]string
	// Unverified is set once some entries could not be shown to be the same everywhere. What looks like
	// damage to the structure, or a payload without an owner, may then be a record that one store has lost.
	Unverified bool
}

// Begin starts a pass over all that has been committed so far. newest asks the nodes for the latest commit point.
func Begin(ctx context.Context, node wire.LocalNode, reader *suite.Reader, newest func(context.Context) *record.Point, options Options) (*Pass, error) {
	p := &Pass{node: node, reader: reader, newest: newest, options: options, point: newest(ctx), Unchecked: map[string]string{}}
	for _, m := range p.point.GetRules().GetMembers() {
		p.nodes = append(p.nodes, m.Node)
	}
	if len(p.nodes) == 0 {
		return nil, errors.New("none of its representatives answers")
	}
	return p, nil
}

// Nodes returns the representatives that have answered throughout, highest rank first.
func (p *Pass) Nodes() []string { return p.nodes }

// subjects are the representatives whose disks are to be verified.
func (p *Pass) subjects() []string {
	return slices.DeleteFunc(slices.Clone(p.nodes), func(node string) bool { return p.options.Background && node != p.node.Name })
}

func (p *Pass) leaveOut(node, why string) {
	p.nodes = slices.DeleteFunc(p.nodes, func(n string) bool { return n == node })
	p.Unchecked[node], p.Unverified = why, true
}

// step has nodes take a step, all at once, and leaves out of the scrub those that fail.
func (p *Pass) step(ctx context.Context, nodes []string, req *wire.Scrub) (map[string]*wire.Scrubbed, error) {
	req.Point = p.point
	var mu sync.Mutex // guards replies
	var asking sync.WaitGroup
	replies := map[string]*wire.Scrubbed{}
	for _, node := range nodes {
		asking.Go(func() {
			reply := p.ask(ctx, node, req)
			mu.Lock()
			defer mu.Unlock()
			replies[node] = reply
		})
	}
	asking.Wait()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	maps.DeleteFunc(replies, func(node string, reply *wire.Scrubbed) bool {
		if reply.Damaged {
			p.options.Found(Damage{Kind: DamagedStore, Node: node, Detail: "its store has been stopped: " + reply.Failure})
			p.leaveOut(node, "its store is damaged")
		} else if reply.Failure != "" {
			p.leaveOut(node, reply.Failure)
		}
		return reply.Failure != ""
	})
	return replies, nil
}

func (p *Pass) ask(ctx context.Context, node string, req *wire.Scrub) *wire.Scrubbed {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if req.Step != wire.Scrub_AUDIT && req.Step != wire.Scrub_TABLES {
		defer time.AfterFunc(pageTimeout, cancel).Stop()
	}
	// Even a call to this node runs apart, since one that waits for a frozen disk cannot be cancelled.
	answer := make(chan *wire.Scrubbed, 1)
	go func() {
		reply, _ := wire.Invoke(ctx, p.node.Transport, node, req)
		answer <- reply.GetScrubbed()
	}()
	go func() {
		defer cancel()
		for wake.Sleep(ctx, time.Second) {
			if wire.Ask(ctx, p.node.Transport, node, silenceTimeout, &wire.Probe{}).Err != nil {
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
