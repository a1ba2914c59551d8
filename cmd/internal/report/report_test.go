package report

import (
	"strings"
	"testing"

	"votefs/cmd/internal/admin"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// container has one copy with one vote for each letter of states: c for
// current, o for obsolete, z for comatose, g for ghost, d for down, f for forked,
// t for a store in trouble, and x for one that is up but outside the majority block.
func container(protocol record.Protocol, states string, change ...func(*record.Rules)) admin.ContainerStatus {
	rules := &record.Rules{Protocol: protocol}
	if !quorum.HasBlock(rules) {
		rules.R, rules.W = uint32(len(states)/2+1), uint32(len(states)/2+1)
	}
	for i, letter := range states {
		rules.Members = append(rules.Members, &record.Member{Node: string(rune('a' + i)), Votes: 1, Excluded: letter == 'x'})
	}
	for _, f := range change {
		f(rules)
	}
	s := replica.Status{Rules: rules, Version: 7}
	for i, letter := range states {
		r := map[rune]replica.MemberStatus{
			'c': {State: replica.Current, Presence: quorum.Awake, Version: 7},
			'x': {State: replica.Current, Presence: quorum.Awake, Version: 7},
			'o': {State: replica.Obsolete, Presence: quorum.Awake, Version: 4, Wanted: 1},
			'z': {State: replica.Comatose, Presence: quorum.Comatose, Version: 7},
			'g': {State: replica.Ghost, Presence: quorum.Dead, GhostOn: "a"},
			'f': {State: replica.Obsolete, Forked: true},
			't': {State: replica.Down, Trouble: "bad block"},
			'd': {State: replica.Down},
		}[letter]
		r.Node, r.Kind, r.Votes = rules.Members[i].Node, "copy", int(rules.Members[i].Votes)
		s.Representatives = append(s.Representatives, r)
	}
	if s.Readable, s.Writable = quorum.Reads(rules, Present(s)), quorum.Elects(rules, Present(s)); s.Writable {
		s.Coordinator = "a"
	}
	return Describe(membership.ContainerRecord{ID: replica.Root, Path: "/", Ready: true}, s)
}

func weighted(states string, change ...func(*record.Rules)) admin.ContainerStatus {
	return container(record.Protocol_WEIGHTED, states, change...)
}

func TestStatusWithoutAQuorum(t *testing.T) {
	const want = `NODE  ADDRESS  SEGMENT  STATE           REPRESENTS
a     a:7420   default  up (this node)  / (copy)
b     b:7420   default  down            / (copy)
c     c:7420   default  down            / (copy)
d     d:7420   default  down            nothing (client)

CONTAINER  PROTOCOL  R  W  VOTES UP  CAN LOSE  COORDINATOR  SERVICE
/          weighted  2  2  1 of 3    -         -            unavailable

CONTAINER  REPRESENTATIVE  KIND  VOTES  VERSION  STATE
/          a               copy  1      7        current
/          b               copy  1      -        down
/          c               copy  1      -        down

Unavailable.
  /: votes are missing from b and c: 1 of 3 are up, reads need 2 and writes 2.
  /: to restore service, start or reconnect b or c.
  /: if what is missing is gone for good, see ` + "`votefs container recover /`.\n"
	s := admin.ClusterStatus{Self: "a", Containers: []admin.ContainerStatus{weighted("cdd")}}
	for _, name := range []string{"a", "b", "c", "d"} {
		s.Nodes = append(s.Nodes, admin.NodeStatus{Name: name, Address: name + ":7420", Segment: "default", Up: name == "a"})
	}
	if got := Plain(Status(s)); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestAdvice(t *testing.T) {
	if lines := weighted("ccc").Advice; len(lines) > 0 {
		t.Errorf("three current copies get advice: %q", lines)
	}
	heavy := func(r *record.Rules) { r.Members[0].Votes, r.R, r.W = 2, 2, 3 }
	alone := func(r *record.Rules) { r.Members[0].Votes, r.R, r.W = 3, 3, 3 }
	readOne := func(r *record.Rules) { r.R, r.W = 1, 2 }
	for _, test := range []struct {
		container admin.ContainerStatus
		want      string
	}{
		{weighted("c"), "losing a would stop writes. Three voters"},
		{weighted("c"), "writes rest on one disk"},
		{weighted("cd"), "to restore service, start or reconnect b."},
		{weighted("ccd"), "losing a or b would stop writes. Start or reconnect c."},
		{weighted("cco"), "c missed some changes, and fetches them by itself: 3 versions behind, 1 payload to fetch."},
		{weighted("ccccd"), "survive the loss of any 1 more node. Start or reconnect e."},
		{weighted("ccf"), "Both sides are kept"},
		{weighted("ccf"), "move containers/root out"},
		{weighted("cct"), "is in trouble: bad block."},
		{weighted("cdddd"), "any 2 of b, c, d and e."},
		{weighted("dcc", heavy), "it is read-only"},
		{weighted("dcc", heavy), "it waits for a, because the other nodes together have too few votes"},
		{weighted("ddd", heavy), "a and b, or a and c."},
		{weighted("ccc", alone), "a is a write quorum alone"},
		{weighted("ccd", func(r *record.Rules) { r.MinCopies = 3 }), "it waits for c, because a write needs 3 copies"},
		{container(record.Protocol_DYNAMIC, "dxx"), "it waits for a, because the majority block had shrunk to a"},
		{container(record.Protocol_DYNAMIC_GHOSTS, "cd"), "`votefs node down b` restores writes"},
		{container(record.Protocol_DYNAMIC_GHOSTS, "cc"), "a crash of a or b would stop writes until it is proven dead"},
		{container(record.Protocol_GHOSTS, "zd", readOne), "it waits for b, because writes may have been made there with the vote of a"},
		{container(record.Protocol_GHOSTS, "cg", readOne), "Its ghost on a votes in writes"},
		{container(record.Protocol_GHOSTS, "cg", readOne), "writes rest on one disk"},
	} {
		if got := strings.Join(test.container.Advice, "\n"); !strings.Contains(got, test.want) {
			t.Errorf("got %q, want it to say %q", got, test.want)
		}
	}
}

func TestCanLose(t *testing.T) {
	for states, want := range map[string]int{"c": 0, "ccc": 1, "ccd": 0, "ccccc": 2, "cccco": 2, "ccccd": 1, "ccccccc": 3} {
		if got := weighted(states).CanLose; got != want {
			t.Errorf("%s can lose %d, want %d", states, got, want)
		}
	}
}

func TestProgressFollowsTheSlowestNewcomer(t *testing.T) {
	var progress Progress
	update := func(wanted uint64) (float64, string) {
		return progress.Update(admin.ClusterStatus{Containers: []admin.ContainerStatus{{Path: "/p", Version: 9, Representatives: []admin.RepresentativeStatus{
			{Node: "a", State: replica.Current, Version: 9},
			{Node: "d", State: replica.Current, Version: 9, Joining: true},
			{Node: "e", State: replica.Obsolete, Version: 9, Joining: true, Wanted: wanted},
		}}}}, "/p")
	}
	update(100)
	if fraction, line := update(50); line != " 55% filling /p on e: 50 payloads to fetch" || Bar(fraction) != "[###########.........]" {
		t.Errorf("got %s %q", Bar(fraction), line)
	}
}
