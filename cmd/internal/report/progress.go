package report

import (
	"fmt"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/replica"
)

const barWidth = 20

// Progress follows the filling of representatives. The zero value is ready.
type Progress struct {
	// Nobody counts a container's payloads, so the most that a representative
	// has been seen to want stands for all of them.
	mostWanted map[[2]string]uint64
}

// Update returns how far the slowest representative has come, in the container
// at path or else in any, and a line that says so. That is empty if none is
// being filled.
func (p *Progress) Update(s admin.ClusterStatus, path string) (fraction float64, line string) {
	for _, c := range s.Containers {
		for _, r := range c.Representatives {
			if path != "" && c.Path != path || !r.Joining && r.State != replica.Obsolete && r.State != replica.Comatose {
				continue
			}
			if done := p.Filled(c, r); line == "" || done < fraction {
				fraction, line = done, fmt.Sprintf("%3.0f%% filling %s on %s: %s", 100*done, c.Path, r.Node, lag(c, r))
			}
		}
	}
	return fraction, line
}

// Filled gives the map, which comes first, a tenth of the bar, and the payloads the rest.
func (p *Progress) Filled(c admin.ContainerStatus, r admin.RepresentativeStatus) float64 {
	if p.mostWanted == nil {
		p.mostWanted = map[[2]string]uint64{}
	}
	key := [2]string{c.Path, r.Node}
	p.mostWanted[key] = max(p.mostWanted[key], r.Wanted)
	entries := float64(r.Version) / float64(max(1, r.Version, c.Version))
	if p.mostWanted[key] == 0 {
		return entries
	}
	return 0.1*entries + 0.9*(1-float64(r.Wanted)/float64(p.mostWanted[key]))
}

// Bar draws a fraction.
func Bar(fraction float64) string {
	full := min(barWidth, max(0, int(fraction*barWidth)))
	return "[" + strings.Repeat("#", full) + strings.Repeat(".", barWidth-full) + "]"
}
