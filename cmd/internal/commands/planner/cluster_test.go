package planner

import (
	"context"
	"fmt"
	"math"
	"testing"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/replica/quorum"
	"votefs/store/record"
)

func TestRunningCluster(t *testing.T) {
	dir := t.TempDir()
	server, err := admin.Serve(dir,
		admin.GetRules.By(func(_ context.Context, path string) (*record.Rules, error) {
			if path != "/" && path != "/it's" {
				return nil, fmt.Errorf("no container at %s", path)
			}
			// That b is out of the block just now must not count.
			members := []*record.Member{{Node: "a", Votes: 1, Incarnation: 7}, {Node: "b", Votes: 1, Excluded: true}}
			return &record.Rules{Members: members, Protocol: record.Protocol_DYNAMIC_GHOSTS, Pinned: true}, nil
		}),
		admin.GetSegments.By(func(context.Context, admin.None) (admin.Segments, error) {
			return admin.Segments{Segments: []boot.SegmentStatus{{Name: "lan", Proof: quorum.ProofFence, Nodes: []string{"a", "b", "c"}}}}, nil
		}))
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	for live, imagined := range map[string]string{
		"":                                  "--votes a=1,b=1",
		"--container / --votes a=1,b=1,c=1": "--votes a=1,b=1,c=1",
	} {
		got, want := decode(t, "--data "+dir+" "+live), decode(t, imagined+" --protocol dynamic-ghosts --proof fence")
		if !(math.Abs(got.WriteDown/want.WriteDown-1) < 1e-9) {
			t.Errorf("%q gives %v, want %v", live, got.WriteDown, want.WriteDown)
		}
	}
	contains(t, text(t, "--data "+dir+" --container /it's --suggest"), `votefs container set '/it'\''s' --votes`)
	if _, err := try("--data " + dir + " --container /other"); err == nil {
		t.Error("a container that does not exist was planned")
	}
}
