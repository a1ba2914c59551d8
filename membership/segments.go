package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// SegmentSettings is what an operator has set for a network segment. Package boot
// gives the fields their meaning.
type SegmentSettings struct {
	Name         string        `json:"name"`
	Proof        string        `json:"proof,omitempty"` // empty for the default
	FenceCommand string        `json:"fence_command,omitempty"`
	FenceTimeout time.Duration `json:"fence_timeout,omitempty"`
	Anchor       string        `json:"anchor,omitempty"`
}

// segmentNames lists the segments that have nodes.
func (a *Agent) segmentNames() []string {
	var names []string
	for _, m := range a.catalog.Load().Members {
		if !slices.Contains(names, m.Segment) {
			names = append(names, m.Segment)
		}
	}
	return names
}

// Segment returns a segment's settings.
func (a *Agent) Segment(name string) SegmentSettings {
	for _, s := range a.catalog.Load().Segments {
		if s.Name == name {
			return s
		}
	}
	return SegmentSettings{Name: name}
}

// SetSegment replaces a segment's settings.
func (a *Agent) SetSegment(ctx context.Context, s SegmentSettings) error {
	if names := a.segmentNames(); !slices.Contains(names, s.Name) {
		return fmt.Errorf("no node is in a segment called %q; the segments are %s", s.Name, strings.Join(names, ", "))
	}
	return a.amend(ctx, "the segment's settings", func(c *catalog) (*catalog, error) {
		// The first release drops the field, and nodes would then differ on how long a fence may take.
		if s.FenceTimeout != 0 && c.level() == FirstLevel {
			return nil, errors.New("--fence-timeout needs level 2, and the cluster is at level 1; drop the flag, or run `votefs upgrade finish` first")
		}
		next := c.successor()
		next.Segments = append(slices.DeleteFunc(next.Segments, func(old SegmentSettings) bool { return old.Name == s.Name }), s)
		return next, nil
	})
}
