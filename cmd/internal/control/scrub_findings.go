package control

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"path"
	"slices"

	"votefs/cmd/internal/admin"
	"votefs/fs/fsck"
	"votefs/replica/scrub"
	"votefs/replica/wire"
)

// maxFindings bounds those listed with each outcome, for one container.
const maxFindings = 1000

// findings gathers a container's result. Until name is called, a finding's path is only a name in its inode.
type findings struct {
	result admin.ScrubbedContainer
	index  map[admin.Finding]int // where each is listed, by its value without a count
	listed map[string]int        // by outcome
}

func newFindings(path string) findings {
	return findings{
		result: admin.ScrubbedContainer{Path: path, Nodes: []string{}, Findings: []admin.Finding{}, Unchecked: []admin.Unchecked{}},
		index:  map[admin.Finding]int{}, listed: map[string]int{},
	}
}

func (f *findings) addDamage(d scrub.Damage) {
	inode, name := fsck.Subject(d.Key)
	if wire.History.Has(d.Key) {
		d.Detail += ", in a snapshot"
	}
	f.add(admin.Finding{Kind: d.Kind, Node: d.Node, Inode: inode, Path: name, Detail: d.Detail}, d.Repaired, false)
}

func (f *findings) addFault(x fsck.Fault) {
	f.add(admin.Finding{Kind: x.Kind, Inode: x.Ino, Path: x.Name, Detail: x.Detail}, x.Repaired, x.Lost)
}

func (f *findings) add(finding admin.Finding, repaired, lost bool) {
	r := &f.result
	switch {
	case !repaired:
		finding.Outcome, r.Unrepaired = admin.Unrepaired, r.Unrepaired+1
	case lost:
		finding.Outcome, r.Lost = admin.Lost, r.Lost+1
	default:
		finding.Outcome, r.Repaired = admin.Repaired, r.Repaired+1
	}
	i, known := f.index[finding]
	if !known {
		if f.listed[finding.Outcome] == maxFindings {
			return
		}
		f.listed[finding.Outcome]++
		i, f.index[finding] = len(r.Findings), len(r.Findings)
		r.Findings = append(r.Findings, finding)
	}
	r.Findings[i].Count++
}

func (f *findings) addUnchecked(copies *scrub.Pass) {
	f.result.Nodes = append(f.result.Nodes, slices.Sorted(slices.Values(copies.Nodes()))...)
	for _, node := range slices.Sorted(maps.Keys(copies.Unchecked)) {
		f.result.Unchecked = append(f.result.Unchecked, admin.Unchecked{Node: node, Reason: copies.Unchecked[node]})
	}
}

// name gives each finding its path, where there is one to be had.
func (f *findings) name(ctx context.Context, structure *fsck.Checker, root string) {
	var inodes []uint64
	for _, finding := range f.result.Findings {
		if finding.Inode != 0 {
			inodes = append(inodes, finding.Inode)
		}
	}
	if len(inodes) == 0 {
		return
	}
	paths, _ := structure.Paths(ctx, inodes) // the others go by their numbers
	for i := range f.result.Findings {
		finding := &f.result.Findings[i]
		name := finding.Path
		finding.Path = ""
		if paths[finding.Inode] != "" {
			finding.Path = path.Join(root, paths[finding.Inode], name)
			if name != "" {
				finding.Inode = 0 // it was the directory's
			}
		}
	}
	slices.SortStableFunc(f.result.Findings, func(a, b admin.Finding) int {
		return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Node, b.Node))
	})
}

func (f *findings) logAll(log *slog.Logger) {
	for _, finding := range f.result.Findings {
		level := slog.LevelError
		if finding.Outcome == admin.Repaired {
			level = slog.LevelWarn
		}
		args := []any{"outcome", finding.Outcome, "kind", finding.Kind, "count", finding.Count}
		if finding.Node != "" {
			args = append(args, "on", finding.Node)
		}
		if finding.Path != "" {
			args = append(args, "path", finding.Path)
		} else if finding.Inode != 0 {
			args = append(args, "inode", finding.Inode)
		}
		log.Log(context.Background(), level, "a scrub found damage: "+finding.Detail, args...)
	}
}
