package boot

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

const (
	downProbeTimeout = time.Second
	// handoverTimeout is short because a peer that misses the news hears it from another.
	handoverTimeout = time.Second
)

// Handover ends this node's voting for good, and tells the peers that answer, so that its ghost can
// rise at once.
func (s *Service) Handover(ctx context.Context) {
	s.mu.Lock()
	s.self.stopped = true
	s.react()
	own := s.own()
	own.Dead, own.By = own.Incarnation, byHandover
	// The proof holds even if this fails: the incarnation is on disk, so the next will be higher.
	_ = s.store(records{s.config.Node: own})
	news := s.table.since(0)
	news[s.config.Node] = own
	peers := slices.DeleteFunc(s.view.neighbours(), func(name string) bool { return s.links[name] == nil || !s.lives(name) })
	s.mu.Unlock()
	s.gather(ctx, peers, handoverTimeout, &request{Records: news})
}

// Down records an operator's word that a node is off. It covers the last incarnation that any node
// within reach has heard of, and is refused if any of them gets an answer from the node.
func (s *Service) Down(ctx context.Context, name string) error {
	view := s.survey()
	node := view.node(name)
	switch {
	case node.Name == "":
		return fmt.Errorf("there is no node called %q; `votefs node list` shows them", name)
	case name == s.config.Node:
		return fmt.Errorf("node %s is this very node, which is running; stop it instead, and it hands over by itself", name)
	}
	others := slices.DeleteFunc(view.all(), func(n string) bool { return n == name })
	replies := s.gather(ctx, others, downProbeTimeout+time.Second, &request{Probe: name})
	if err := ctx.Err(); err != nil {
		return err
	}
	incarnation := uint64(1) // joining took one
	for witness, reply := range replies {
		if reply.Answers {
			return fmt.Errorf("node %s is not down: it still answers %s; stop it or power it off first", name, witness)
		}
		incarnation = max(incarnation, reply.Begun)
	}
	s.mu.Lock()
	err := s.prove(name, incarnation, byOperator)
	s.react()
	news := records{name: s.table.records[name]}
	s.mu.Unlock()
	if err != nil {
		return fmt.Errorf("cannot save the proof: %w", err)
	}
	for witness, reply := range s.gather(ctx, slices.Collect(maps.Keys(replies)), callTimeout, &request{Records: news}) {
		if reply.Saved && view.node(witness).Segment == node.Segment {
			return nil
		}
	}
	return fmt.Errorf("node %s is recorded as down, but its ghost can run only in segment %s, where no node answers; start or reconnect one", name, node.Segment)
}

// Segment is what `votefs segments` shows of one.
type Segment struct {
	Name     string   `json:"name"`
	Proof    Proof    `json:"proof"` // the one in effect, where the operator has left it to the default
	Nodes    []string `json:"nodes"`
	Ghosts   []Ghost  `json:"ghosts"`
	Grantors []string `json:"grantors,omitempty"`
	// Unready are running nodes whose death could not be proven yet, as they have not reached the
	// grantors or the anchor, or not heard of the settings.
	Unready      []string `json:"unready,omitempty"`
	FenceCommand string   `json:"fence_command,omitempty"`
	FenceTimeout float64  `json:"fence_timeout_seconds,omitempty"`
	Anchor       string   `json:"anchor,omitempty"`
}

// Ghost says whose ghost runs where.
type Ghost struct {
	For string `json:"for"`
	On  string `json:"on"`
}

// report is a node's account of itself.
type report struct {
	Ghosts   []string `json:"ghosts,omitempty"`
	Settings Settings `json:"settings"`
	Pledged  bool     `json:"pledged"` // to what those settings ask, and its neighbours know
}

func (s *Service) report() *report {
	r := &report{Ghosts: slices.Sorted(maps.Keys(s.ghosts)), Settings: s.view.settings, Pledged: s.own().Terms.equal(s.wanted())}
	for _, l := range s.links {
		if l.node.Segment == s.view.segment && !l.failing && s.view.up[l.node.Name] && l.acked < s.table.stamps[s.config.Node] {
			r.Pledged = false
		}
	}
	return r
}

// Segments describes every segment. It asks the nodes that seem to be up, for half a second at most.
func (s *Service) Segments(ctx context.Context) []Segment {
	view := s.survey()
	up := slices.DeleteFunc(view.all(), func(name string) bool { return !view.up[name] })
	replies := s.gather(ctx, up, probeTimeout, &request{Report: true})
	var segments []Segment
	for _, n := range view.nodes {
		if !slices.ContainsFunc(segments, func(seen Segment) bool { return seen.Name == n.Segment }) {
			segments = append(segments, describe(n.Segment, view.names(n.Segment), s.config.Settings(n.Segment), replies))
		}
	}
	return segments
}

func describe(name string, nodes []string, settings Settings, replies map[string]*reply) Segment {
	terms := settings.terms(nodes)
	segment := Segment{
		Name: name, Proof: terms.Proof, Nodes: nodes, Ghosts: []Ghost{},
		Grantors: terms.Grantors, FenceCommand: settings.FenceCommand, Anchor: settings.Anchor,
	}
	if settings.Proof == Fence {
		segment.FenceTimeout = settings.fenceTimeout().Seconds()
	}
	running := slices.DeleteFunc(slices.Clone(nodes), func(node string) bool { return replies[node] == nil })
	if grantors := settings.terms(running).Grantors; grantors != nil {
		segment.Grantors = grantors
	}
	if segment.Proof == "" {
		segment.Proof = None
	}
	for _, node := range nodes {
		if reply := replies[node]; reply != nil && reply.Report != nil {
			for _, dead := range reply.Report.Ghosts {
				segment.Ghosts = append(segment.Ghosts, Ghost{For: dead, On: node})
			}
			if !reply.Report.Pledged || reply.Report.Settings != settings {
				segment.Unready = append(segment.Unready, node)
			}
		}
	}
	return segment
}

// Settle returns once no segment has an unready node. A command that changes a proof or a protocol
// calls it last, so that a node which dies right afterwards gets its ghost. If ctx ends first, the
// error says who is not ready; nothing is undone, and they keep trying.
func (s *Service) Settle(ctx context.Context) error {
	for {
		// A call that ctx cut short would pass for a node that is down.
		segments := s.Segments(context.WithoutCancel(ctx))
		i := slices.IndexFunc(segments, func(segment Segment) bool { return len(segment.Unready) > 0 })
		if i < 0 {
			return nil
		}
		if !sleep(ctx, tick/2, nil) {
			return fmt.Errorf("in segment %s, the death of %v could not be proven yet; check that they reach the grantors or the anchor",
				segments[i].Name, segments[i].Unready)
		}
	}
}
