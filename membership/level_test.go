package membership

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"sync/atomic"
	"testing"
	"time"
)

var firstVersions = versions{FirstLevel, FirstLevel}

// upgradedCluster returns a cluster of a and b, at the first level, in which both run this release. If meanwhile is set,
// it runs once, between the pledges and the commit of a raise through a.
func upgradedCluster(t *testing.T) (c *cluster, a, b *Agent, meanwhile *atomic.Pointer[func()]) {
	t.Helper()
	t.Parallel()
	c, meanwhile = &cluster{t: t}, new(atomic.Pointer[func()])
	a = c.open(Config{Name: "a"})
	check(t, a.catalog.adopt(&catalog{Format: FirstLevel, Cluster: "c", Version: 1, Members: []Member{candidateOf(t, a)}}))
	check(t, a.Serve(func(ctx context.Context, change func([]byte) ([]byte, error)) error {
		if formatOf(t, a) > a.Level() {
			if run := meanwhile.Swap(nil); run != nil {
				(*run)()
			}
		}
		return c.commit(ctx, change)
	}))
	return c, a, c.join(a, Config{Name: "b"}), meanwhile
}

func candidateOf(t *testing.T, n *Agent) Member {
	t.Helper()
	self, err := n.candidate(loopback)
	check(t, err)
	self.Role = Copy
	return self
}

// formatOf returns the level that a release must know to start on a node's directory.
func formatOf(t *testing.T, n *Agent) int {
	t.Helper()
	var document struct{ Format int }
	text, err := os.ReadFile(n.dir.Path(catalogFile))
	check(t, errors.Join(err, json.Unmarshal(text, &document)))
	return document.Format
}

func wantLevel(t *testing.T, level int, nodes ...*Agent) {
	t.Helper()
	for _, n := range nodes {
		if format := formatOf(t, n); n.Level() != level || format != level {
			t.Fatalf("node %s is at level %d in a directory of format %d, want %d", n.Self().Name, n.Level(), format, level)
		}
	}
}

func wantUnready(t *testing.T, err error, want UnreadyError) {
	t.Helper()
	if got, _ := errors.AsType[UnreadyError](err); !reflect.DeepEqual(got, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func (c *cluster) openOlder(name string) *Agent {
	n := c.open(Config{Name: name})
	speak(c.t, n, firstVersions)
	return n
}

func TestANewClusterIsAtTheNewestLevel(t *testing.T) {
	c, a := newCluster(t)
	wantLevel(t, NewestLevel, a, c.restart(c.join(a, Config{Name: "b"})))
	wantError(t, c.openOlder("old").Join(t.Context(), c.token(a)), "upgrade votefs on this node")
}

func TestRaisingTheLevelNeedsEveryMember(t *testing.T) {
	c, a, b, _ := upgradedCluster(t)
	old, off := c.openOlder("old"), c.join(a, Config{Name: "off"})
	check(t, old.Join(t.Context(), c.token(a)))
	check(t, old.Serve(c.commit))
	off.Close()
	eventually(t, "a reaches old", func() bool { return a.answers(t.Context(), "old") })
	wantUnready(t, a.RaiseLevel(t.Context()), UnreadyError{Older: []string{"old"}, Absent: []string{"off"}})
	wantLevel(t, FirstLevel, a, b)

	// The same holds for nodes that are put back, or stop, after they were checked.
	wantUnready(t, a.collectPledges(t.Context(), a.catalog.Load()), UnreadyError{Older: []string{"old"}, Absent: []string{"off"}})
	check(t, errors.Join(a.Remove(t.Context(), "old"), a.Remove(t.Context(), "off")))
	wantLevel(t, FirstLevel, a, b)

	fence := SegmentSettings{Name: "default", Proof: "fence", FenceTimeout: time.Second}
	wantError(t, a.SetSegment(t.Context(), fence), "votefs upgrade finish")
	check(t, a.RaiseLevel(t.Context()))
	wantLevel(t, NewestLevel, a, b)
	check(t, a.SetSegment(t.Context(), fence))
}

func TestANodeThatMissesTheRaiseCannotBePutBack(t *testing.T) {
	c, a, b, meanwhile := upgradedCluster(t)
	meanwhile.Store(new(b.Close))
	check(t, a.RaiseLevel(t.Context()))
	wantLevel(t, NewestLevel, a)

	// Nor does a restart or a move end its pledge.
	b, err := Open(b.dir, Config{Listen: loopback() + ":0"})
	check(t, err)
	t.Cleanup(b.Close)
	if format := formatOf(t, b); b.Level() != FirstLevel || b.Self().Moves != 1 || format != NewestLevel {
		t.Fatalf("b has the catalog %s, in format %d", b.catalog.Load().encode(), format)
	}
	request := joinRequest{Member: fixedMember("old", "host:1"), newestLevel: FirstLevel}
	b.commit = c.commit // it does not serve yet, and so hears no gossip
	wantError(t, b.amend(t.Context(), "the new node", request.appliedTo), "the cluster is at level 2, and the new node knows only level 1")
	check(t, b.Serve(c.commit))
	eventually(t, "b hears of the raise", func() bool { return b.Level() == NewestLevel })
}

func TestAJoinStopsARaiseAndEndsItsPledges(t *testing.T) {
	c, a, b, meanwhile := upgradedCluster(t)
	old := c.openOlder("old")
	meanwhile.Store(new(func() { check(t, old.Join(t.Context(), c.token(b))) }))
	wantError(t, a.RaiseLevel(t.Context()), "changed meanwhile")
	wantLevel(t, FirstLevel, a, b, old)
}

func TestARaiseThatCannotPledgeANodeLeavesTheWayBack(t *testing.T) {
	_, a, b, _ := upgradedCluster(t)
	check(t, os.Mkdir(b.dir.Path(catalogFile+".new"), 0o700))
	wantError(t, a.RaiseLevel(t.Context()), "node b cannot record the new level")
	wantLevel(t, FirstLevel, a, b)
}

func TestARaiseWithNoQuorumPledgesNobody(t *testing.T) {
	c, a, b, _ := upgradedCluster(t)
	c.setFault(errors.New("no quorum"))
	wantError(t, a.RaiseLevel(t.Context()), "needs a write quorum")
	wantLevel(t, FirstLevel, a, b)
}

func TestARaiseWhoseOutcomeIsLostIsFinishedByAnother(t *testing.T) {
	c, a, b, meanwhile := upgradedCluster(t)
	meanwhile.Store(new(func() { c.setFault(errors.New("no answer")) }))
	wantError(t, a.RaiseLevel(t.Context()), "run `votefs upgrade finish` again")
	c.setFault(nil)
	check(t, b.RaiseLevel(t.Context()))
	wantLevel(t, NewestLevel, a, b)
}

func TestHearingOfTheRaiseEndsAnOlderNodesConnections(t *testing.T) {
	c, a, _, _ := upgradedCluster(t)
	restored := c.openOlder("restored")
	check(t, restored.Join(t.Context(), c.token(a)))
	check(t, restored.Serve(c.commit))
	eventually(t, "they talk", func() bool { return a.answers(t.Context(), "restored") && restored.answers(t.Context(), "a") })
	raised := a.catalog.Load().successor()
	raised.Format = NewestLevel
	check(t, a.catalog.adopt(raised))
	eventually(t, "they refuse each other", func() bool { return a.Incompatible("restored") != "" && restored.Incompatible("a") != "" })
}

func TestTheLevelNeverFalls(t *testing.T) {
	raised, forked := fixedCatalog().successor(), fixedCatalog().successor().successor()
	raised.Format = NewestLevel
	if raised.merge(forked) != raised || forked.merge(raised) != raised {
		t.Error("a later catalog of a lower level wins")
	}
	raised.Format++
	_, err := decodeCatalog(raised.encode())
	wantError(t, err, "the cluster is at level 3, and this votefs knows none above 2; upgrade votefs")
}
