package report

import (
	"encoding/json"
	"slices"
	"strings"

	"votefs/cmd/internal/admin"
)

// manyContainers is how many are worth showing one by one.
const manyContainers = 20

// Alike returns, for each container, how many it stands for. Among many, the first stands for all that have the same rules,
// states and advice, and those have 0.
func Alike(containers []admin.ContainerStatus) []int {
	counts, first := make([]int, len(containers)), map[string]int{}
	for i, c := range containers {
		if i > 0 && len(containers) > manyContainers {
			key := likeness(c)
			if _, seen := first[key]; !seen {
				first[key] = i
			}
			i = first[key]
		}
		counts[i]++
	}
	return counts
}

func likeness(c admin.ContainerStatus) string {
	c.Advice = []string{strings.ReplaceAll(strings.Join(c.Advice, "\n"), c.Path, "")}
	c.Path, c.ID, c.Coordinator, c.Version, c.Quota = "", "", "", 0, nil
	c.Representatives = slices.Clone(c.Representatives)
	for i := range c.Representatives {
		r := &c.Representatives[i]
		r.Version, r.Wanted, r.FreeBytes, r.TotalBytes = 0, 0, 0, 0
	}
	text, _ := json.Marshal(c) // which cannot fail on plain fields
	return string(text)
}

// fold leaves out the containers that others stand for, and says so in the paths of those.
func fold(s admin.ClusterStatus) (folded admin.ClusterStatus, note string) {
	folded = s
	folded.Containers = nil
	for i, count := range Alike(s.Containers) {
		c := s.Containers[i]
		if count > 1 {
			c.Path, note = c.Path+" and "+Count(count-1, "other"), "Containers that are alike are shown as one. `votefs container list` shows each.\n"
		}
		if count > 0 {
			folded.Containers = append(folded.Containers, c)
		}
	}
	return folded, note
}
