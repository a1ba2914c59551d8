package membership

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"
)

func TestRolesAndCatalogsAfterJoins(t *testing.T) {
	c, a := newCluster(t)
	weak := c.join(a, Config{Name: "w", Role: Weak})
	b := c.join(weak, Config{Name: "b"})
	nodes := []*Agent{a, weak, b, c.join(b, Config{Name: "c"}), c.join(a, Config{Name: "d"}), c.join(a, Config{Name: "e", Role: Copy})}
	want := []Role{Copy, Weak, Copy, Copy, Client, Copy}
	// No waiting: a join returns only once every reachable node has heard of it.
	for _, n := range nodes {
		var got []Role
		for _, m := range n.Members() {
			got = append(got, m.Role)
		}
		if !slices.Equal(got, want) {
			t.Errorf("node %s sees roles %v, want %v", n.Self().Name, got, want)
		}
	}
}

func TestSimultaneousJoinsThroughTwoNodes(t *testing.T) {
	c, a := newCluster(t)
	nodes := []*Agent{a, c.join(a, Config{Name: "b"})}
	var joins sync.WaitGroup
	for i, name := range []string{"c", "d", "e", "f"} {
		n, token := c.open(Config{Name: name}), c.token(nodes[i%2])
		nodes = append(nodes, n)
		joins.Go(func() {
			if err := n.Join(t.Context(), token); err != nil {
				t.Error(err)
			} else if err := n.Serve(c.commit); err != nil {
				t.Error(err)
			}
		})
	}
	joins.Wait()
	if t.Failed() {
		return
	}
	for _, n := range nodes {
		eventually(t, "all six nodes are known", func() bool { return len(n.Names()) == 6 })
	}
}

func TestJoinAgainAfterALostAnswer(t *testing.T) {
	c, a := newCluster(t)
	b := c.open(Config{Name: "b"})
	c.setFault(errors.New("timed out"))
	wantError(t, b.Join(t.Context(), c.token(a)), "needs a write quorum")
	c.setFault(nil)
	check(t, b.Join(t.Context(), c.token(a)))
	if got := a.catalog.Load(); got.Version != 2 || !slices.Equal(a.Names(), []string{"a", "b"}) {
		t.Errorf("the catalog is %+v, want version 2 with a and b", got)
	}
}

func TestTokenOutlivesItsIssuersRestart(t *testing.T) {
	c, a := newCluster(t)
	token := c.token(a)
	c.restart(a)
	for _, name := range []string{"b", "c"} {
		n := c.open(Config{Name: name})
		check(t, n.Join(t.Context(), token))
		check(t, n.Serve(c.commit))
	}
}

func TestRefusedJoinsChangeNothing(t *testing.T) {
	c, a := newCluster(t)
	address, soon := a.Self().Address, time.Now().Add(time.Hour)
	gone := c.open(Config{})
	gone.Close()
	prolonged := a.identity.issue(address, time.Now().Add(-time.Hour), 0)
	expired := prolonged.String()
	prolonged.expiry = soon
	for _, test := range []struct {
		config        Config
		token, phrase string
	}{
		{Config{Name: "b"}, "hello", "not a join token"},
		{Config{Name: "b"}, expired, "expired"},
		{Config{Name: "b"}, prolonged.String(), "the token is wrong"},
		{Config{Name: "b"}, gone.identity.issue(address, soon, 0).String(), "did not issue it"},
		{Config{Name: "b"}, a.identity.issue(gone.listenAddress, soon, 0).String(), "cannot reach " + gone.listenAddress},
		{Config{Name: "A"}, c.token(a), "choose another with --name"},
		{Config{Name: "b/c"}, c.token(a), "cannot be a node name"},
		{Config{Name: "b", Advertise: address}, c.token(a), "belongs to node a"},
		{Config{Name: "b", Advertise: "0.0.0.0:7420"}, c.token(a), "cannot dial"},
		{Config{Name: "b", Advertise: gone.listenAddress}, c.token(a), "cannot reach the new node"},
	} {
		n := c.open(test.config)
		wantError(t, n.Join(t.Context(), test.token), test.phrase)
		if joined, err := Joined(n.dir); joined || err != nil || len(a.Names()) != 1 {
			t.Fatalf("after %q: joined %v, %v; members %v", test.phrase, joined, err, a.Names())
		}
	}
}

func TestEveryTypingMistakeInATokenIsCaught(t *testing.T) {
	c, a := newCluster(t)
	token := c.token(a)
	verify := func(text string) error { return a.identity.verify(text, time.Now(), revocations{}) }
	check(t, verify(" "+token+"\n"))
	// The last letter is spared because some of its bits are padding.
	for i := range len(token) - 1 {
		typo := []byte(token)
		if typo[i] = 'a'; token[i] == 'a' {
			typo[i] = 'b'
		}
		wantError(t, verify(string(typo)), "mistyped")
		wantError(t, verify(token[:i]), "cut short")
	}
}
