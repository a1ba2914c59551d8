package clustertest

import (
	"errors"
	"flag"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

var long = flag.Bool("long", false, "run the long forms: 50 kills, 200 MiB")

func sized(short, full int) int {
	if *long {
		return full
	}
	return short
}

// run runs a command line, whose words are split at spaces, against node i.
func run(c *harness.Cluster, i int, line string) harness.Result {
	return c.Run(i, strings.Fields(line)...)
}

// must is run for a command that has to succeed.
func must(t *testing.T, c *harness.Cluster, i int, line string) string {
	t.Helper()
	r := run(c, i, line)
	if r.Code != 0 {
		t.Fatalf("votefs %s: exit %d\n%s%s", line, r.Code, r.Stdout, r.Stderr)
	}
	return r.Stdout
}

func wantSays(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("no %q in\n%s", phrase, text)
		}
	}
}

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s gave %v, want %v", what, err, want)
	}
}

// representativesOf words a container's representatives as "a:copy:1 b:witness:1".
func representativesOf(container harness.Container) string {
	var words []string
	for _, r := range container.Representatives {
		words = append(words, fmt.Sprintf("%s:%s:%d", r.Node, r.Kind, r.Votes))
	}
	return strings.Join(words, " ")
}

func awaitRepresentatives(t *testing.T, c *harness.Cluster, i int, path, want string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got := representativesOf(c.Votes(i, path)); got != want {
			return fmt.Errorf("%s has %s, want %s", path, got, want)
		}
		return nil
	})
}

// stores lists the directories of node i's stores.
func stores(c *harness.Cluster, i int) []string {
	found, _ := filepath.Glob(filepath.Join(c.Data(i), "containers", "*"))
	return found
}

func awaitStores(t *testing.T, c *harness.Cluster, i, want int) {
	t.Helper()
	harness.Eventually(t, func() error {
		if got := stores(c, i); len(got) != want {
			return fmt.Errorf("node %s has the stores %v, want %d", c.Name(i), got, want)
		}
		return nil
	})
}

// fill writes files of 1 MiB into dir, and returns their contents by name.
func fill(t *testing.T, dir string, mebibytes int) map[string]string {
	t.Helper()
	files := map[string]string{}
	for i := range mebibytes {
		name := fmt.Sprint("data-", i)
		files[name] = randomText(1 << 20)
		writeSynced(t, filepath.Join(dir, name), files[name])
	}
	return files
}

func wantFiles(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		wantContent(t, filepath.Join(dir, name), content)
	}
}
