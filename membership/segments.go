package membership

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Segment is what an operator has set for a network segment. Package boot
// gives the fields their meaning.
type Segment struct {
	Name         string        `json:"name"`
	Proof        string        `json:"proof,omitempty"` // empty for the default
	FenceCommand string        `json:"fence_command,omitempty"`
	FenceTimeout time.Duration `json:"fence_timeout,omitempty"`
	Anchor       string        `json:"anchor,omitempty"`
}

// segmentNames lists the segments that have nodes.
func (n *Node) segmentNames() []string {
	var names []string
	for _, m := range n.catalog.Load().Members {
		if !slices.Contains(names, m.Segment) {
			names = append(names, m.Segment)
		}
	}
	return names
}

// Segment returns a segment's settings.
func (n *Node) Segment(name string) Segment {
	for _, s := range n.catalog.Load().Segments {
		if s.Name == name {
			return s
		}
	}
	return Segment{Name: name}
}

// SetSegment replaces a segment's settings.
func (n *Node) SetSegment(ctx context.Context, s Segment) error {
	if names := n.segmentNames(); !slices.Contains(names, s.Name) {
		return fmt.Errorf("no node is in a segment called %q; the segments are %s", s.Name, strings.Join(names, ", "))
	}
	return n.amend(ctx, "the segment's settings", func(c *catalog) (*catalog, error) {
		next := c.successor()
		next.Segments = append(slices.DeleteFunc(next.Segments, func(old Segment) bool { return old.Name == s.Name }), s)
		return next, nil
	})
}
