package boot

import (
	"encoding/json"
	"log/slog"
	"testing"
	"time"

	"votefs/replica/quorum"
)

// testCluster returns node a's state in a segment of a, b and c, and the time, which the test sets.
func testCluster(t *testing.T) (*clusterState, *time.Duration) {
	now := time.Hour
	env := env{self: "a", now: func() time.Duration { return now }, log: slog.New(slog.DiscardHandler)}
	table, err := loadRecords(env, &document{[]byte("{}")}, func() {})
	if err != nil {
		t.Fatal(err)
	}
	nodes := []NodeInfo{{Name: "a"}, {Name: "b"}, {Name: "c"}}
	peers := map[string]*peer{"b": {NodeInfo: nodes[1]}, "c": {NodeInfo: nodes[2]}}
	return &clusterState{env: env, table: table, roster: roster{nodes: nodes}, peers: peers}, &now
}

func TestAGrantorRefusesOnlyAfterItsGrantAndThenForGood(t *testing.T) {
	c, now := testCluster(t)
	g := &grantor{env: c.env, table: c.table, grantedUntil: map[string]time.Duration{}}
	asked := record{Incarnation: 1, Method: proofMethod{Proof: quorum.ProofMajority, Grantors: c.all()}}
	g.add("b")
	if g.refuse("b", asked, false) {
		t.Fatal("it refused while a grant from before its start could last")
	}
	*now += leaseTime
	if !g.refuse("b", asked, true) || !g.grant("b", 1) || g.refuse("b", asked, false) {
		t.Fatal("a poll must bind nobody, and a grant must hold off a refusal")
	}
	*now += leaseTime
	if !g.refuse("b", asked, false) || g.grant("b", 1) || !g.grant("b", 2) {
		t.Fatal("a refusal must end that incarnation, and no other")
	}
}

func TestALeaseLastsWhileMostGrantsDo(t *testing.T) {
	c, now := testCluster(t)
	l := &incarnationLease{env: c.env, cluster: c, table: c.table}
	want := func(when string, incarnation uint64) {
		t.Helper()
		l.reconcile()
		l.publish()
		if got := l.current(); got != incarnation {
			t.Fatalf("%s, the incarnation is %d, want %d", when, got, incarnation)
		}
	}
	l.noteNeeded(true)
	if err := l.begin(1); err != nil {
		t.Fatal(err)
	}
	want("before any grant", 0)
	c.peers["b"].leasedUntil = *now + time.Second
	want("with a grant", 1)
	*now += time.Second
	want("after it", 0)
	c.peers["c"].leasedUntil = *now + time.Second
	want("with another grantor's", 1)
	l.hear(record{Refused: 1})
	if got := l.current(); got != 0 {
		t.Fatalf("incarnation %d outlives a refusal", got)
	}
	want("after a refusal", 2)
}

func TestTheFirstRunningRepresentativeHostsTheGhosts(t *testing.T) {
	c, _ := testCluster(t)
	h := &ghostHost{env: c.env, cluster: c, logged: map[string]uint64{}}
	if err := c.learn(records{"b": {Incarnation: 3, Needed: true, Dead: 3}, "c": {Incarnation: 1, Needed: true}}); err != nil {
		t.Fatal(err)
	}
	h.reconcile()
	if len(h.hosted()) != 0 || !h.mayHost("c") {
		t.Fatalf("a client hosts %v while a representative runs", h.hosted())
	}
	c.peers["c"].noteCall(callTimes{0, suspectAfter}, true)
	h.reconcile()
	if h.hosted()["b"] != 3 {
		t.Fatalf("it hosts %v, want b up to 3", h.hosted())
	}
}

func TestMessagesKeepTheirReleasedForm(t *testing.T) {
	const r = `{"b":{"incarnation":1,"version":2,"terms":{"proof":"majority","grantors":["a"],"stores":[7]}}}`
	for text, message := range map[string]any{
		`{"records":` + r + `,"renew":true,"all":true,"want":["c"],"refuse":"b","poll":true,"probe":"c","report":true}`: new(anyRequest),
		`{"records":` + r + `,"saved":true,"store":7,"granted":true,"refused":true,"answers":true,"begun":1,` +
			`"report":{"ghosts":["b"],"settings":{},"pledged":true}}`: new(anyReply),
	} {
		if err := json.Unmarshal([]byte(text), message); err != nil {
			t.Fatal(err)
		}
		if got, err := json.Marshal(message); string(got) != text {
			t.Errorf("got  %s, %v\nwant %s", got, err, text)
		}
	}
}
