package boot

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"votefs/replica/quorum"
	"votefs/store/base/wake"
)

// SegmentStatus is what `votefs segments` shows of one.
type SegmentStatus struct {
	Name     string           `json:"name"`
	Proof    quorum.ProofKind `json:"proof"` // the one in effect, where the operator has left it to the default
	Nodes    []string         `json:"nodes"`
	Ghosts   []GhostStatus    `json:"ghosts"`
	Grantors []string         `json:"grantors,omitempty"`
	// Unready are running nodes whose death could not be proven yet, as they have not reached the
	// grantors or the anchor, or not heard of the settings.
	Unready      []string `json:"unready,omitempty"`
	FenceCommand string   `json:"fence_command,omitempty"`
	FenceTimeout float64  `json:"fence_timeout_seconds,omitempty"`
	Anchor       string   `json:"anchor,omitempty"`
}

// GhostStatus says whose ghost runs where.
type GhostStatus struct {
	For string `json:"for"`
	On  string `json:"on"`
}

func (s *Service) reportLocked() *nodeReport {
	c := s.cluster
	r := &nodeReport{Ghosts: slices.Sorted(maps.Keys(s.ghosts.hosted())), Settings: c.settings, Declared: s.table.own().Method.equal(s.lease.desired())}
	for name, p := range c.peers {
		if p.Segment == c.segment && !p.failing && c.up[name] && p.acked < s.table.stamps[s.self] {
			r.Declared = false
		}
	}
	return r
}

// Segments describes every segment. It asks the nodes that seem to be up, for half a second at most.
func (s *Service) Segments(ctx context.Context) []SegmentStatus {
	roster := s.config.roster()
	replies := gather(ctx, s.client, only(roster.all(), roster.seemsUp), probeTimeout, reportRequest{true})
	var segments []SegmentStatus
	for _, n := range roster.nodes {
		if !slices.ContainsFunc(segments, func(seen SegmentStatus) bool { return seen.Name == n.Segment }) {
			segments = append(segments, describe(n.Segment, roster.names(n.Segment), s.config.Settings(n.Segment), replies))
		}
	}
	return segments
}

func describe(name string, nodes []string, settings Settings, replies map[string]*reportReply) SegmentStatus {
	method := settings.method(nodes)
	segment := SegmentStatus{
		Name: name, Proof: cmp.Or(method.Proof, quorum.ProofNone), Nodes: nodes, Ghosts: []GhostStatus{},
		Grantors: method.Grantors, FenceCommand: settings.FenceCommand, Anchor: settings.Anchor,
	}
	if settings.Proof == quorum.ProofFence {
		segment.FenceTimeout = settings.fenceTimeout().Seconds()
	}
	running := only(nodes, func(node string) bool { return replies[node] != nil })
	if grantors := settings.method(running).Grantors; grantors != nil {
		segment.Grantors = grantors
	}
	for _, node := range nodes {
		if reply := replies[node]; reply != nil && reply.Report != nil {
			for _, dead := range reply.Report.Ghosts {
				segment.Ghosts = append(segment.Ghosts, GhostStatus{For: dead, On: node})
			}
			if !reply.Report.Declared || reply.Report.Settings != settings {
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
		i := slices.IndexFunc(segments, func(segment SegmentStatus) bool { return len(segment.Unready) > 0 })
		if i < 0 {
			return nil
		}
		if !wake.Sleep(ctx, tick/2) {
			return fmt.Errorf("in segment %s, the death of %v could not be proven yet; check that they reach the grantors or the anchor",
				segments[i].Name, segments[i].Unready)
		}
	}
}
