package nettest

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
)

// buildRelease builds a votefs that speaks only protocol version 99.
func buildRelease(t *testing.T, dir string) string {
	t.Helper()
	source, err := filepath.Abs("../../../membership/version.go")
	check(t, err)
	text, err := os.ReadFile(source)
	check(t, err)
	changed, overlay, binary := filepath.Join(dir, "version.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "later")
	text = regexp.MustCompile(`(ProtocolVersion|oldestProtocol) += \d+`).ReplaceAll(text, []byte("$1 = 99"))
	check(t, os.WriteFile(changed, text, 0o600))
	text, err = json.Marshal(map[string]any{"Replace": map[string]string{source: changed}})
	check(t, err)
	check(t, os.WriteFile(overlay, text, 0o600))
	if out, err := exec.Command("go", "build", "-ldflags=-s", "-overlay", overlay, "-o", binary, "votefs/cmd/votefs").CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	return binary
}

func TestIncompatibleReleasesRefuseEachOther(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	dir := harness.TempDir(t)
	later, installed := buildRelease(t, dir), filepath.Join(dir, "votefs")
	install := func(binary string) {
		check(t, os.RemoveAll(installed))
		check(t, os.Symlink(binary, installed))
	}
	install(harness.Binary(t))
	c := harness.Start(t, 3, harness.Options{Binary: installed})

	install(later)
	c.Restart(2)
	for i, sentence := range map[int]string{
		0: "node c speaks protocol version 99 and this node version 2; upgrade votefs on this node",
		2: "node a speaks protocol version 2 and this node version 99; upgrade votefs on node a",
	} {
		awaitText(t, sentence, func() string { return c.Run(i, "status").Stdout })
		wantShared(t, c, 0, 1)
		if log := c.Log(i); strings.Count(log, sentence) != 1 || c.Status(2).Root().Readable {
			t.Errorf("want node c left out, and %q once in:\n%s", sentence, log)
		}
	}
	r := harness.Exec(t, later, "serve", "--data", filepath.Join(dir, "d"), "--listen", onPort(c, 0, 0), "--join", c.Token(0))
	if r.Code == 0 || !strings.Contains(r.Stderr, "speaks protocol version 2 and this node version 99") {
		t.Errorf("a joiner of the later release: %+v", r)
	}
	awaitText(t, "the caller at", func() string { return c.Log(0) })

	c.Restart(1)
	wantShared(t, c, 1, 2)
	c.Restart(0)
	c.WaitHealthy()
	if status := c.Run(2, "status").Stdout; strings.Contains(status, "speaks protocol") {
		t.Errorf("after the upgrade:\n%s", status)
	}
}
