package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

const nobody = 65534

var asNobody = []string{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"}

// machine returns a command prefix that gives a program a private mount
// namespace with a /dev of its own, and runs setup there first. So a test can
// have /dev/fuse open to all, as distributions ship it, or absent, whatever the
// host has and without changing the host.
func machine(t *testing.T, setup string) []string {
	t.Helper()
	harness.Require(t)
	harness.RequirePrograms(t, "unshare", "nsenter", "setpriv", "fusermount3")
	script := `mount -t tmpfs -o mode=755 dev /dev; mknod -m 666 /dev/null c 1 3; ` + setup + `; exec "$@"`
	return []string{"unshare", "--mount", "--propagation", "private", "sh", "-ec", script, "sh"}
}

const withFUSE = "mknod -m 666 /dev/fuse c 10 229"

// homeOf makes a directory that a user owns.
func homeOf(t *testing.T, uid int) string {
	t.Helper()
	home := harness.TempDir(t)
	check(t, os.Chown(home, uid, uid))
	return home
}

func demoCommand(t *testing.T, prefix []string, home string) []string {
	t.Helper()
	return append(prefix, "env", "TMPDIR="+home, harness.Binary(t), "demo", filepath.Join(home, "mnt"))
}

func TestDemoAsRoot(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	tryDemo(t, 0, nil, func(int) []string { return nil })
}

func TestDemoAsAPlainUser(t *testing.T) {
	t.Parallel()
	tryDemo(t, nobody, append(machine(t, withFUSE), asNobody...), func(pid int) []string {
		return append([]string{"nsenter", "--mount", "--target", strconv.Itoa(pid)}, asNobody...)
	})
}

// tryDemo types in every command that the demo suggests, and then Ctrl-C.
func tryDemo(t *testing.T, uid int, prefix []string, beside func(pid int) []string) {
	t.Helper()
	home := homeOf(t, uid)
	demo := harness.StartBackground(t, demoCommand(t, prefix, home)...)
	harness.Eventually(t, func() error {
		if demo.Ended(0) {
			t.Fatalf("the demo ended: %v\n%s", demo.Err(), demo.Output())
		}
		if !strings.Contains(demo.Output(), "Ctrl-C") {
			return fmt.Errorf("the demo has said only %q", demo.Output())
		}
		return nil
	})

	script := strings.Join(regexp.MustCompile(`(?m)^    .*$`).FindAllString(demo.Output(), -1), "\n")
	shell := append(beside(demo.Process().Pid), "sh", "-ec", script)
	r := harness.Exec(t, shell[0], shell[1:]...)
	want := regexp.MustCompile(`(?s)^hello\n/greeting is at version .*\nhello\nagain\n.*Degraded.*missing from a:`)
	if r.Code != 1 || r.Stderr != "" || !want.MatchString(r.Stdout) {
		t.Errorf("the suggested commands\n%s\ngave exit %d and\n%s%s", script, r.Code, r.Stdout, r.Stderr)
	}

	check(t, demo.Process().Signal(os.Interrupt))
	if !demo.Ended(30*time.Second) || demo.Err() != nil {
		t.Fatalf("the demo did not stop cleanly:\n%s", demo.Output())
	}
	// A mount point cannot be removed, so this shows that all were unmounted.
	if left, err := os.ReadDir(home); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v behind (%v)", left, err)
	}
}

func TestDemoSaysWhatTheMachineLacks(t *testing.T) {
	t.Parallel()
	const hideFusermount = `; for f in /bin/fusermount* /usr/bin/fusermount* $(command -v fusermount3); do [ ! -e $f ] || mount --bind /dev/null $f; done`
	for name, test := range map[string]struct {
		setup  string
		user   []string
		phrase string
	}{
		"no device, root":  {"true", nil, "/dev/fuse"},
		"no device, user":  {"true", asNobody, "/dev/fuse"},
		"device is root's": {"mknod -m 600 /dev/fuse c 10 229", asNobody, "/dev/fuse"},
		"no fusermount3":   {withFUSE + hideFusermount, asNobody, "fusermount3"},
	} {
		t.Run(name, func(t *testing.T) {
			prefix := append(machine(t, test.setup), test.user...)
			home := homeOf(t, nobody)
			argv := demoCommand(t, prefix, home)
			wantOneLine(t, harness.Exec(t, argv[0], argv[1:]...), test.phrase)
			if left, err := os.ReadDir(home); err != nil || len(left) > 0 {
				t.Errorf("the demo left %v behind (%v)", left, err)
			}
		})
	}
}
