package report

import (
	"strings"
	"testing"

	"votefs/cmd/votefs/admin"
)

// cluster has majority quorums and one copy for each letter of states: c for
// current, o for obsolete, d for down.
func cluster(states string) admin.Status {
	majority := len(states)/2 + 1
	c := admin.Container{Path: "/", Protocol: "weighted", R: majority, W: majority, Healthy: strings.Trim(states, "c") == ""}
	if len(states)-strings.Count(states, "d") >= majority {
		c.Readable, c.Writable, c.Coordinator = true, true, "a"
	}
	s := admin.Status{Self: "a"}
	for i, letter := range states {
		name := string(rune('a' + i))
		state := map[rune]string{'c': admin.Current, 'o': admin.Obsolete, 'd': admin.Down}[letter]
		s.Nodes = append(s.Nodes, admin.Node{Name: name, Address: name + ":7420", Segment: "default", Role: "copy", Up: letter != 'd'})
		c.Representatives = append(c.Representatives, admin.Representative{Node: name, Kind: "copy", Votes: 1, Version: 7, State: state})
	}
	s.Containers = append(s.Containers, c)
	return s
}

func TestStatusWithoutAQuorum(t *testing.T) {
	const want = `NODE  ADDRESS  SEGMENT  ROLE  STATE
a     a:7420   default  copy  up (this node)
b     b:7420   default  copy  down
c     c:7420   default  copy  down

CONTAINER  PROTOCOL  R  W  VOTES UP  COORDINATOR  SERVICE
/          weighted  2  2  1 of 3    -            unavailable

REPRESENTATIVE  KIND  VOTES  VERSION  STATE
a               copy  1      7        current
b               copy  1      -        down
c               copy  1      -        down

Unavailable.
  /: votes are missing from b and c: 1 of 3 are up, reads need 2 and writes 2.
  /: to restore service, start or reconnect b or c.
`
	if got := Status(cluster("cdd")); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestAdvice(t *testing.T) {
	if lines := Advice(cluster("ccc")); len(lines) > 0 {
		t.Errorf("three current copies get advice: %q", lines)
	}
	for states, want := range map[string]string{
		"c":     "losing a would stop writes. Three copies",
		"cd":    "to restore service, start or reconnect b.",
		"ccd":   "losing a or b would stop writes. Start or reconnect c.",
		"cco":   "c missed some changes",
		"ccccd": "survive one more loss. Start or reconnect e.",
		"cdddd": "any 2 of b, c, d and e.",
	} {
		if got := strings.Join(Advice(cluster(states)), "\n"); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want it to say %q", states, got, want)
		}
	}
}
