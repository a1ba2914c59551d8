package commands

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"votefs/cmd/internal/admin"
)

func TestFlagsWorkAnywhere(t *testing.T) {
	for line, want := range map[string]string{
		"votes /f --data d --json":       "votes --data d --json -- /f",
		"--data d votes --json /f":       "votes --data d --json -- /f",
		"votes --data=d /f":              "votes --data=d -- /f",
		"votes --data d -- --json":       "votes --data d -- --json",
		"--data votes status":            "status --data votes --",
		"votes /f --data":                "votes --data",
		"votes /f --help":                "votes --help",
		"--data d container set /p -r 1": "container set --data d -r 1 -- /p",
		"container set /p --votes":       "container set --votes",
		"node remove x -h":               "node remove --help",
		"help votes":                     "votes --help",
		"help node remove":               "node remove --help",
		"--data d stauts":                "stauts",
		"--version --json":               "version --json",
	} {
		got := flagsFirst(newApp().Commands, strings.Fields("votefs "+line))
		if strings.Join(got[1:], " ") != want {
			t.Errorf("%q became %q, want %q", line, got[1:], want)
		}
	}
}

func TestMountOptions(t *testing.T) {
	for options, want := range map[string]admin.MountOptions{
		"timeout=0":            {},
		"timeout=5,ro":         {Timeout: 5 * time.Second, ReadOnly: true},
		"timeout=1,timeout=2m": {Timeout: 2 * time.Minute},
		"stale,ro,rw":          {Timeout: 30 * time.Second, Stale: true},
	} {
		if got, err := parseMountOptions(options); err != nil || got != want {
			t.Errorf("%q: %v, %v; want %v", options, got, err, want)
		}
	}
	for _, options := range []string{"timeout", "timeout=", "timeout=-1s", "timeout=soon", "sync"} {
		if _, err := parseMountOptions(options); err == nil {
			t.Errorf("%q was accepted", options)
		}
	}
}

func TestPathFromRoot(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for link, target := range map[string]string{"near": "mnt/sub", "far": dir + "/mnt", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(dir, link)); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(dir)
	roots := map[string]string{dir + "/mnt": "/", dir + "/bound": "/deep"}
	for path, want := range map[string]string{
		dir + "/mnt/x/y": "/x/y",
		"mnt":            "/",
		"near/f":         "/sub/f",
		"far/f":          "/f",
		"bound/f":        "/deep/f",
		"mnt2/f":         "/mnt2/f",
		"loop/f":         "/loop/f",
		"/":              "/",
	} {
		if got := pathFromRoot(path, roots); got != want {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}
