package web

import (
	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/replica"
)

type repairKey struct{ container, node string }

// repairs are those under way. One that ends is forgotten, so that the next is measured by its own size.
type repairs map[repairKey]*repair

type repair struct {
	from     uint64 // the version that it was first seen at
	progress report.Progress
	done     float64
}

func (before repairs) follow(s admin.ClusterStatus) repairs {
	now := repairs{}
	for _, c := range s.Containers {
		for _, r := range c.Representatives {
			if !r.Answers() || r.Forked || r.State == replica.Current || r.Version >= c.Version && r.Wanted == 0 {
				continue
			}
			key := repairKey{c.ID, r.Node}
			now[key] = before[key]
			if now[key] == nil || r.Version < now[key].from {
				now[key] = &repair{from: r.Version}
			}
			now[key].advance(c.Version, r)
		}
	}
	return now
}

// advance counts only the versions that were missed, which may be a tiny part of all.
func (p *repair) advance(newest uint64, r admin.RepresentativeStatus) {
	missed := admin.ContainerStatus{Version: max(newest, r.Version) - p.from}
	r.Version -= p.from
	p.done = p.progress.Filled(missed, r)
}
