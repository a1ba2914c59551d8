package web

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/replica"
	"votefs/replica/quorum"
)

// A view is all that any route may tell of the cluster.
type view struct {
	Self       string              `json:"self"`
	Health     admin.ClusterHealth `json:"health"`
	Nodes      []admin.NodeStatus  `json:"nodes"`
	Segments   []segment           `json:"segments"`
	Containers []container         `json:"containers"`

	deadMounts []string
}

// A segment leaves out the fence command, which may hold a password.
type segment struct {
	Name     string             `json:"name"`
	Proof    quorum.ProofKind   `json:"proof"`
	Ghosts   []boot.GhostStatus `json:"ghosts"`
	Grantors []string           `json:"grantors"`
	Unready  []string           `json:"unready"`
}

// A container has its path, there and in its advice, in legible form.
type container struct {
	admin.ContainerStatus
	// Repairs says how far, from 0 to 1, each node that is being filled has come.
	Repairs map[string]float64 `json:"repairs"`
	// StandsFor is how many containers the page shows as this one, and 0 if it shows this as another.
	StandsFor int `json:"stands_for"`

	truePath string
}

func newView(s admin.ClusterStatus, all admin.Segments, repairs repairs) *view {
	v := &view{Self: s.Self, Health: s.Health(), Nodes: s.Nodes, deadMounts: s.DeadMounts}
	for _, g := range all.Segments {
		v.Segments = append(v.Segments, segment{Name: g.Name, Proof: g.Proof, Ghosts: g.Ghosts, Grantors: g.Grantors, Unready: g.Unready})
	}
	alike := report.Alike(s.Containers)
	for i, c := range s.Containers {
		shown := container{ContainerStatus: c, StandsFor: alike[i], Repairs: map[string]float64{}, truePath: c.Path}
		shown.Path, shown.Advice = legible(c.Path), nil
		for _, line := range report.Advice(admin.ClusterStatus{Self: s.Self, Removed: s.Removed, Nodes: s.Nodes, Containers: []admin.ContainerStatus{c}}) {
			shown.Advice = append(shown.Advice, strings.ReplaceAll(strings.TrimPrefix(line, c.Path+": "), c.Path, shown.Path))
		}
		for _, r := range c.Representatives {
			if repair := repairs[repairKey{c.ID, r.Node}]; repair != nil {
				shown.Repairs[r.Node] = repair.done
			}
		}
		v.Containers = append(v.Containers, shown)
	}
	return v
}

// legible quotes a path that is not all visible text. Paths begin with a slash, so no two come out alike.
func legible(path string) string {
	if utf8.ValidString(path) && !strings.ContainsFunc(path, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return path
	}
	return strconv.Quote(path)
}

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
