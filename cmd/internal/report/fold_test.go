package report

import (
	"fmt"
	"strings"
	"testing"

	"votefs/cmd/internal/admin"
)

func TestStatusShowsWhatIsAlikeOnce(t *testing.T) {
	s := admin.ClusterStatus{Nodes: []admin.NodeStatus{{Name: "a", Up: true}}}
	for i := range 500 {
		path := fmt.Sprint("/volumes/v", i)
		s.Containers = append(s.Containers, admin.ContainerStatus{
			Path: path, W: 1, Writable: i != 321, Version: uint64(i), Advice: []string{"see to " + path},
			Representatives: []admin.RepresentativeStatus{{Node: "a", Kind: "copy", Version: uint64(i)}},
		})
	}
	text := Plain(Status(s))
	if len(text) > 2000 || !strings.Contains(text, "/volumes/v1 and 497 others") || !strings.Contains(text, "/volumes/v321: see to") || !strings.Contains(text, "Unavailable.") {
		t.Error(text)
	}
}
