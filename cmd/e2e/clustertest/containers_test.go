package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

func TestAContainerMovesUnderAWriter(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 6, harness.Options{})
	must(t, c, 0, "container create /moving --votes a=1,b=1,c=1")
	dir := func(i int) string { return filepath.Join(c.Mount(i), "moving") }
	files := fill(t, dir(0), sized(8, 200))
	w := harness.StartWriter(t, dir(0))
	for _, path := range []string{dir(1), "/"} {
		wantSays(t, must(t, c, 1, "container set "+path+" --votes d=1,e=1,f=1"), "now has --votes d=1,e=1,f=1 -r 2 -w 2")
		w.Progress()
	}
	w.Finish()
	for i := range 3 {
		awaitStores(t, c, i, 0)
		c.Kill(i)
	}
	c.Restart(3)
	w.Verify(dir(3))
	wantFiles(t, dir(3), files)
}

func TestRefusedRulesChangeNothing(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 4, harness.Options{})
	writeSynced(t, filepath.Join(c.Mount(0), "full", "f"), "kept")
	c.Kill(3)
	for line, phrase := range map[string]string{
		"container set / -r 1":                              "use r = 2 or more",
		"container set / -r 3 -w 1":                         "use w = 2 or more",
		"container set / --witness b,c":                     "a quorum with no data",
		"container set / --votes a=1,x=1":                   "the nodes are a, b, c, d",
		"container set / --votes a=1,b=-1":                  "cannot be negative",
		"container set / --votes a=1,b=1,d=1":               "node d is down",
		"container set /full -r 3":                          "not a container",
		"container create / --votes a=1":                    "a container already",
		"container create /new":                             "--votes is missing",
		"container create /new --votes d=1":                 "node d is down",
		"container create /full --votes a=1":                "not empty",
		"container create /full/f --votes a=1":              "an empty or missing directory",
		"container create /no/such --votes a=1":             "there is no directory /no",
		"container remove /":                                "cannot be removed",
		"container recover / --accept-data-loss":            "nothing to recover",
		"node remove a":                                     "run this on another node",
		"node replace b c":                                  "c votes there already",
		"node replace b d":                                  "node d is down",
		"node down b":                                       "b",
		"segment set elsewhere --proof none":                "the segments are default",
		"segment set default --proof fence":                 "--fence-command",
		"mount " + c.Mount(0) + "/full":                     "overlap",
		"mount " + c.Mount(0) + "-more --container /absent": "not a container",
	} {

		wantOneLine(t, run(c, 0, line), phrase)
	}
	s := c.Status(0)
	if root := s.Root(); len(s.Containers) != 1 || representativesOf(root) != "a:copy:1 b:copy:1 c:copy:1" || root.R != 2 || root.W != 2 {
		t.Errorf("after the refusals, status is %+v", s)
	}
	wantContent(t, filepath.Join(c.Mount(1), "full", "f"), "kept")
}

func TestContainersFailSeparately(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{Flags: []string{"-o", "timeout=3s"}})
	const smallBytes = 300 << 20
	check(t, os.Mkdir(c.Data(1), 0o700))
	check(t, unix.Mount("small", c.Data(1), "tmpfs", 0, fmt.Sprint("size=", smallBytes)))
	c.Add("--role", "client")
	c.Add("--role", "client")
	at := func(elem ...string) string { return filepath.Join(c.Mount(0), filepath.Join(elem...)) }
	check(t, os.Mkdir(at("x"), 0o750))
	must(t, c, 0, "container create "+at("x")+" --votes b=1")
	must(t, c, 1, "container create /y --votes c=1")
	wantSays(t, must(t, c, 2, "container list"), "/x ", "/y ")
	for _, dir := range []string{"", "x", "y"} {
		writeSynced(t, at(dir, "f"), "in /"+dir)
	}
	if info, err := os.Stat(at("x")); err != nil || info.Mode().Perm() != 0o750 {
		t.Errorf("the container's root is %v, %v; want the directory's mode", info, err)
	}
	wantErrno(t, "rename between containers", os.Rename(at("x", "f"), at("y", "g")), syscall.EXDEV)
	wantErrno(t, "link between containers", os.Link(at("f"), at("y", "g")), syscall.EXDEV)
	wantErrno(t, "rename of a container", os.Rename(at("x"), at("z")), syscall.EBUSY)
	for dir, small := range map[string]bool{"x": true, "y": false} {
		var room unix.Statfs_t
		check(t, unix.Statfs(at(dir), &room))
		if total := room.Blocks * uint64(room.Bsize); total == 0 || (total <= smallBytes) != small {
			t.Errorf("df shows %d bytes in /%s, and only /x is on a disk of %d", total, dir, smallBytes)
		}
	}

	c.Kill(1)
	harness.Eventually(t, func() error {
		if _, err := os.ReadFile(at("x", "f")); err == nil {
			return fmt.Errorf("/x is still served")
		}
		return nil
	})
	writeSynced(t, at("y", "f"), "still there")
	writeSynced(t, at("f"), "still there")
	if entries, err := os.ReadDir(at()); err != nil || len(entries) != 3 {
		t.Errorf("listing the dead container's parent gave %v, %v", entries, err)
	}
	if r := run(c, 0, "status"); r.Code != 2 || !strings.Contains(r.Stdout, "/x: look for them among the nodes that are down: b.") {
		t.Errorf("status gave exit %d and\n%s", r.Code, r.Stdout)
	}
	c.Restart(1)
	c.WaitHealthy()
	wantContent(t, at("x", "f"), "in /x")

	wantOneLine(t, run(c, 0, "node remove c"), "/y cannot spare node c", "only current copy")
	wantOneLine(t, run(c, 0, "container remove /y"), "not empty")
	check(t, os.Remove(at("y", "f")))
	must(t, c, 0, "container remove /y")
	if _, err := os.Stat(filepath.Join(c.Mount(1), "y")); !os.IsNotExist(err) {
		t.Errorf("the removed container's directory: %v", err)
	}
	awaitStores(t, c, 2, 0)
	must(t, c, 0, "container create /y --votes a=1")
	writeSynced(t, at("y", "f"), "a new container")
	wantContent(t, filepath.Join(c.Mount(2), "y", "f"), "a new container")

	c.Kill(1)
	wantOneLine(t, run(c, 0, "container remove /y --accept-data-loss"), "not empty")
	wantOneLine(t, run(c, 0, "container remove /x"), "no write quorum", "--accept-data-loss")
	must(t, c, 0, "container remove /x --accept-data-loss")
	must(t, c, 0, "node remove b")
	c.WaitHealthy()
	writeSynced(t, at("x"), "the name is free")
}

func TestExtraMountsAndStaleReads(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{Flags: []string{"-o", "timeout=3s"}})
	c.Add("--role", "client")
	must(t, c, 0, "container create /p --votes a=1,b=0")
	writeSynced(t, filepath.Join(c.Mount(0), "p", "f"), "first")
	fresh, readOnly, stale := c.Mount(1)+"-p", c.Mount(1)+"-ro", c.Mount(1)+"-stale"
	must(t, c, 1, "mount "+fresh+" --container /p -o timeout=3s")
	must(t, c, 1, "mount "+readOnly+" -o ro")
	must(t, c, 1, "mount "+stale+" --container /p -o stale")
	writeSynced(t, filepath.Join(fresh, "f"), "second")
	wantContent(t, filepath.Join(readOnly, "p", "f"), "second")
	wantErrno(t, "writing with -o ro", trySynced(filepath.Join(readOnly, "g"), ""), syscall.EROFS)
	wantErrno(t, "writing with -o stale", trySynced(filepath.Join(stale, "g"), ""), syscall.EROFS)
	for i := range 2 {
		if got := c.Votes(i, filepath.Join(fresh, "f")); got.Path != "/p" || representativesOf(got) != "a:copy:1 b:weak:0" {
			t.Errorf("votes of a file in a container's mount: %+v", got)
		}
	}
	check(t, syscall.Unmount(readOnly, 0))
	c.WaitHealthy()

	// The weak copy is no quorum, but it has the data.
	c.Kill(0)
	c.Stop(1)
	c.Restart(1)
	wantContent(t, filepath.Join(stale, "f"), "second")
	_, err := os.ReadFile(filepath.Join(fresh, "f"))
	wantErrno(t, "reading from a weak copy alone", err, syscall.EIO)
	if left := harness.Mounts(readOnly); len(left) > 0 {
		t.Errorf("an unmounted mount came back: %v", left)
	}
}

func TestAnInterruptedCreationIsFinishedOrUndone(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	c.Add("--role", "client")
	for _, path := range []string{"/finished", "/undone"} {
		// A paused node still seems to be up, and holds the creation at its second step.
		c.WaitHealthy()
		c.Signal(1, syscall.SIGSTOP)
		harness.StartBackground(t, harness.Binary(t), "container", "create", path, "--votes", "a=1,b=1", "--data", c.Data(0))
		harness.Eventually(t, func() error {
			if out := run(c, 0, "container list").Stdout; !strings.Contains(out, "unfinished") {
				return fmt.Errorf("nothing is unfinished in\n%s", out)
			}
			return nil
		})
		c.Restart(0)
		c.Signal(1, syscall.SIGCONT)
		c.WaitWritable()
		wantSays(t, run(c, 0, "status").Stdout, "`votefs container create "+path+"` again")
		if path == "/undone" {
			must(t, c, 0, "container remove "+path)
		} else {
			must(t, c, 0, "container create "+path+" --votes a=1,b=1")
		}
	}
	c.WaitHealthy()
	writeSynced(t, filepath.Join(c.Mount(0), "finished", "f"), "made")
	if got := representativesOf(c.Votes(1, "/finished/f")); got != "a:copy:1 b:copy:1" {
		t.Errorf("the finished container has %s", got)
	}
	wantOneLine(t, run(c, 0, "votes /undone"), "no such file")
}
