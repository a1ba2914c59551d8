package clustertest

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

func TestMistakesOnTheCommandLine(t *testing.T) {
	t.Parallel()
	missing := filepath.Join(t.TempDir(), "missing")
	for line, phrase := range map[string]string{
		"stauts":                   `Did you mean "status"?`,
		"status --bogus":           "votefs status --help",
		"votes":                    "needs PATH",
		"votes / extra":            "too many arguments",
		"wait --timeout soon":      "not a length of time",
		"serve --role king":        "use copy, witness, weak or client",
		"container":                "one of create, set, list",
		"node remove":              "needs NAME",
		"serve --replace":          "needs a token",
		"serve -o fast":            "unknown mount option",
		"serve --init --join word": "only one of",
		"serve":                    "start one with --init, join one with --join",
		"wait --timeout 100ms":     "start one with `votefs serve`",
	} {
		wantOneLine(t, harness.Run(t, append(strings.Fields(line), "--data", missing)...), phrase)
	}
	if _, err := os.Stat(missing); err == nil {
		t.Error("a refused command made the data directory")
	}
}

func TestFailedStartsSayWhyAndCanBeTriedAgain(t *testing.T) {
	t.Parallel()
	// A cluster that is gone, and one founded anew at the same address.
	c := harness.Start(t, 1, harness.Options{})
	foreign := c.Token(0)
	c.Stop(0)
	serve := func(flags ...string) harness.Result {
		return c.Run(1, append([]string{"serve", "--name", "b", "--listen", c.Address(1)}, flags...)...)
	}
	wantOneLine(t, serve("--join", foreign), "cannot reach "+c.Address(0), "check that votefs runs there")
	check(t, os.RemoveAll(c.Data(0)))
	c.Restart(0, "--init", "--name", "a", "--listen", c.Address(0), "--mount", c.Mount(0))
	c.WaitHealthy()

	token, expired := c.Token(0), c.Token(0, "--ttl", "1ms")
	time.Sleep(5 * time.Millisecond)
	file := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, nil, 0o600))
	wantOneLine(t, c.Run(0, "serve"), "in use by another votefs", "--data")
	wantOneLine(t, serve("--init", "--listen", c.Address(0)), "the port is in use", "--listen")
	wantOneLine(t, serve("--init", "--role", "client"), "drop --role")
	wantOneLine(t, serve("--init", "--mount", filepath.Join(file, "mnt")), file)
	wantOneLine(t, serve("--init", "--mount", filepath.Dir(c.Data(1))), "overlap")
	wantOneLine(t, serve(), "belongs to no cluster")
	wantOneLine(t, serve("--join", token[:len(token)-5]), "cut short", "votefs token")
	wantOneLine(t, serve("--join", foreign), "the token is wrong", "votefs token")
	wantOneLine(t, serve("--join", expired), "expired", "votefs token")
	wantOneLine(t, serve("--token-file", file+"-missing"), "cannot read the token")
	wantOneLine(t, serve("--join", token, "--name", "a"), "belongs to another node", "--name")
	if nodes := c.Status(0).Nodes; len(nodes) != 1 {
		t.Fatalf("failed joins left nodes behind: %v", nodes)
	}

	// A joiner that cannot mount must not cost the cluster its quorum.
	wantOneLine(t, serve("--join", token, "--mount", filepath.Join(file, "mnt")), file)
	writeSynced(t, filepath.Join(c.Mount(0), "f"), "one cluster")
	c.Add()
	c.WaitHealthy()
	wantContent(t, filepath.Join(c.Mount(1), "f"), "one cluster")
}

func TestInitInvitesTheNextNodeFromALongPath(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	dir := harness.TempDir(t)
	data := filepath.Join(dir, strings.Repeat("long", 50))
	first := harness.StartBackground(t, harness.Binary(t), "serve", "--init", "--data", data, "--name", "a", "--listen", "127.0.0.1:0")
	var token []string
	harness.Eventually(t, func() error {
		if token = regexp.MustCompile(`votefs serve --join (\w+) `).FindStringSubmatch(first.Output()); token == nil {
			return fmt.Errorf("no invitation in %q", first.Output())
		}
		return nil
	})
	second := harness.StartBackground(t, "env", "VOTEFS_TOKEN="+token[1], "VOTEFS_DATA="+data+"2",
		harness.Binary(t), "serve", "--name", "b", "--listen", "127.0.0.1:0")
	if r := harness.Run(t, "--data", data+"2", "wait", "--healthy"); r.Code != 0 {
		t.Fatalf("%+v\n%s%s", r, first.Output(), second.Output())
	}
	if strings.Contains(second.Output(), token[1]) {
		t.Error("the token is in the joiner's log")
	}
}

func TestOnlyTheOwnerHasTheKeysAndTheSocket(t *testing.T) {
	t.Parallel()
	harness.RequirePrograms(t, "setpriv")
	c := harness.Start(t, 1, harness.Options{})
	socket := filepath.Join(c.Data(0), "admin.sock")
	for path, want := range map[string]fs.FileMode{
		c.Data(0):                                fs.ModeDir | 0o700,
		socket:                                   fs.ModeSocket | 0o600,
		filepath.Join(c.Data(0), "key.json"):     0o600,
		filepath.Join(c.Data(0), "catalog.json"): 0o600,
	} {
		info, err := os.Stat(path)
		check(t, err)
		if info.Mode() != want {
			t.Errorf("%s has mode %v, want %v", path, info.Mode(), want)
		}
	}
	argv := append(asNobody[1:], harness.Binary(t), "token", "--data", c.Data(0))
	wantOneLine(t, harness.Exec(t, asNobody[0], argv...), "belongs to another user")

	check(t, syscall.Chmod(c.Data(0), 0o755))
	check(t, syscall.Chmod(socket, 0o666))
	wantOneLine(t, harness.Exec(t, asNobody[0], argv...), "as its owner or as root")
}
