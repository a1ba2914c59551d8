package nettest

import (
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestMain(m *testing.M) { harness.MainParallel(m, 4) }

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

var rounds atomic.Int64

// wantShared requires that a file synced on one node can be read on another.
func wantShared(t *testing.T, c *harness.Cluster, from, to int) {
	t.Helper()
	name := fmt.Sprint("file", rounds.Add(1))
	harness.WriteSynced(t, filepath.Join(c.Mount(from), name), name)
	harness.WantContent(t, filepath.Join(c.Mount(to), name), name)
}

func awaitText(t *testing.T, phrase string, text func() string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got := text(); !strings.Contains(got, phrase) {
			return fmt.Errorf("there is no %q in:\n%s", phrase, got)
		}
		return nil
	})
}

func mustExec(t *testing.T, format string, args ...any) {
	t.Helper()
	argv := strings.Fields(fmt.Sprintf(format, args...))
	if r := harness.Exec(t, argv[0], argv[1:]...); r.Code != 0 {
		t.Fatalf("%v: %s%s", argv, r.Stdout, r.Stderr)
	}
}

// onPort is another address on node i's host.
func onPort(c *harness.Cluster, i, port int) string {
	host, _, _ := net.SplitHostPort(c.Address(i))
	return net.JoinHostPort(host, strconv.Itoa(port))
}
