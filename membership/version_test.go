package membership

import (
	"log/slog"
	"strings"
	"sync"
	"testing"
)

// journal is a log that a test can search.
type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(line []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(line)
}

func (j *journal) count(phrase string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Count(j.text.String(), phrase)
}

// speak makes a node that is not serving yet into one of another release.
func speak(t *testing.T, n *Agent, v versions) {
	t.Helper()
	var err error
	n.identity, err = newIdentity(n.identity.private, v)
	check(t, err)
	n.server.Stop()
	n.server = n.newServer()
}

func TestARollingUpgradeNeedsAVersionInCommon(t *testing.T) {
	c, a := newCluster(t)
	b := c.open(Config{Name: "b"})
	speak(t, b, versions{ProtocolVersion, ProtocolVersion + 1})
	check(t, b.Join(t.Context(), c.token(a)))
	check(t, b.Serve(c.commit))

	log := new(journal)
	later := c.open(Config{Name: "later", Log: slog.New(slog.NewTextHandler(log, nil))})
	speak(t, later, versions{ProtocolVersion + 1, ProtocolVersion + 2})
	wantError(t, later.Join(t.Context(), c.token(a)), "speaks protocol version 2 and this node versions 3 to 4; upgrade votefs on the node at")
	check(t, later.Join(t.Context(), c.token(b)))
	check(t, later.Serve(c.commit))
	eventually(t, "all know whom they can talk to", func() bool {
		return b.Up("a") && b.Up("later") && a.Incompatible("later") != "" && later.Incompatible("a") != ""
	})
	for range 3 {
		_, err := invoke(t.Context(), dialAs(t, later, a), exchangeMethod, later.catalog.Load().encode())
		wantError(t, err, "node a speaks protocol version 2")
	}
	if got := log.count("refusing an incompatible node"); got != 1 {
		t.Errorf("the refusal was logged %d times", got)
	}
}
