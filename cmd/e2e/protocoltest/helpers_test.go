package protocoltest

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"votefs/cmd/e2e/harness"
)

var long = flag.Bool("long", false, "run the slower variants too")

func TestMain(m *testing.M) { harness.Main(m) }

const (
	a = iota
	b
	c
	d
	e
	f
)

type container = harness.Container

// provenBy is when every proof that was going to come has come.
const provenBy = 4 * time.Second

// cluster has one file that matters, each write of which has new content of the same size.
type cluster struct {
	*harness.Cluster
	t          *testing.T
	writes     int
	latest     string
	namespaces map[int]string
}

// start starts a node for each string of flags. Calls that find no quorum soon fail.
func start(t *testing.T, nodes ...string) *cluster {
	t.Helper()
	t.Parallel() // most of a test is waiting for leases
	options := harness.Options{Namespaces: true, Flags: []string{"-o", "timeout=1s"}}
	cl := &cluster{Cluster: harness.Start(t, 0, options), t: t, namespaces: map[int]string{}}
	for _, flags := range nodes {
		cl.Add(strings.Fields(flags)...)
	}
	cl.WaitHealthy()
	return cl
}

func slow(t *testing.T) {
	t.Helper()
	if !*long {
		t.Skip("needs -long")
	}
}

// do runs a command, which must succeed, and returns all that it prints.
func (cl *cluster) do(i int, args ...string) string {
	cl.t.Helper()
	r := cl.Run(i, args...)
	if r.Code != 0 {
		cl.t.Fatalf("votefs %s on %s: %+v", strings.Join(args, " "), cl.Name(i), r)
	}
	return r.Stdout + r.Stderr
}

func (cl *cluster) setRules(rules string) {
	cl.t.Helper()
	cl.do(a, append([]string{"container", "set", "/"}, strings.Fields(rules)...)...)
	cl.WaitHealthy()
}

func writeSynced(path, content string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteString(content)
	return errors.Join(err, file.Sync(), file.Close())
}

func (cl *cluster) file(i int) string { return filepath.Join(cl.Mount(i), "file") }

// write waits until node i has written and synced the file.
func (cl *cluster) write(i int) {
	cl.t.Helper()
	cl.writes++
	cl.latest = fmt.Sprintf("write %03d, by %s", cl.writes, cl.Name(i))
	harness.Eventually(cl.t, func() error { return writeSynced(cl.file(i), cl.latest) })
}

// resumes logs how long after a fault node i could write.
func (cl *cluster) resumes(i int, what string, fault func()) {
	cl.t.Helper()
	began := time.Now()
	fault()
	cl.write(i)
	cl.t.Logf("%s: %s wrote after %v", what, cl.Name(i), time.Since(began).Round(10*time.Millisecond))
}

// read waits until node i can read, and requires that the first thing it reads is the latest write.
func (cl *cluster) read(i int) {
	cl.t.Helper()
	harness.Eventually(cl.t, func() error {
		got, err := os.ReadFile(cl.file(i))
		if errors.Is(err, os.ErrNotExist) || err == nil && string(got) != cl.latest {
			cl.t.Fatalf("%s read %q, %v; want %q", cl.Name(i), got, err, cl.latest)
		}
		return err
	})
}

func (cl *cluster) cannotRead(nodes ...int) {
	cl.t.Helper()
	var reads errgroup.Group
	for _, i := range nodes {
		reads.Go(func() error {
			if got, err := os.ReadFile(cl.file(i)); !errors.Is(err, syscall.EIO) {
				return errors.Join(fmt.Errorf("%s read %q, want EIO", cl.Name(i), got), err)
			}
			return nil
		})
	}
	cl.check(reads.Wait())
}

func (cl *cluster) cannotWrite(i int) {
	cl.t.Helper()
	err := writeSynced(filepath.Join(cl.Mount(i), "refused-"+cl.Name(i)), "x")
	if !errors.Is(err, syscall.EIO) && !errors.Is(err, syscall.EROFS) {
		cl.t.Fatalf("a write on %s gave %v, want EIO or EROFS", cl.Name(i), err)
	}
}

// sees waits until the root container, as node i shows it, passes a check.
func (cl *cluster) sees(i int, what string, is func(container) bool) {
	cl.t.Helper()
	harness.Eventually(cl.t, func() error {
		if root := cl.Status(i).Root(); !is(root) {
			return fmt.Errorf("%s does not see %s, but %+v", cl.Name(i), what, root)
		}
		return nil
	})
}

func (cl *cluster) seesBlock(i int, block ...int) {
	cl.t.Helper()
	var names []string
	for _, member := range block {
		names = append(names, cl.Name(member))
	}
	cl.sees(i, fmt.Sprint("the block ", names), func(root container) bool { return slices.Equal(root.Block, names) })
}

func (cl *cluster) seesState(i, of int, state string) {
	cl.t.Helper()
	cl.sees(i, cl.Name(of)+" as "+state, func(root container) bool {
		return slices.ContainsFunc(root.Representatives, func(r harness.Representative) bool { return r.Node == cl.Name(of) && r.State == state })
	})
}

// says waits until `votefs status` on node i has all the phrases.
func (cl *cluster) says(i int, phrases ...string) {
	cl.t.Helper()
	harness.Eventually(cl.t, func() error {
		text := cl.Run(i, "status").Stdout
		for _, phrase := range phrases {
			if !strings.Contains(text, phrase) {
				return fmt.Errorf("the status of %s does not say %q:\n%s", cl.Name(i), phrase, text)
			}
		}
		return nil
	})
}

// ghosts lists those that node i knows of, as "b on a".
func (cl *cluster) ghosts(i int) string {
	cl.t.Helper()
	var shown struct {
		Segments []struct{ Ghosts []struct{ For, On string } }
	}
	if err := json.Unmarshal([]byte(cl.do(i, "segments", "--json")), &shown); err != nil {
		cl.t.Fatal(err)
	}
	var all []string
	for _, segment := range shown.Segments {
		for _, ghost := range segment.Ghosts {
			all = append(all, ghost.For+" on "+ghost.On)
		}
	}
	return strings.Join(all, ", ")
}

func (cl *cluster) seesGhosts(i int, want string) {
	cl.t.Helper()
	harness.Eventually(cl.t, func() error {
		if got := cl.ghosts(i); got != want {
			return fmt.Errorf("%s sees the ghosts %q, want %q", cl.Name(i), got, want)
		}
		return nil
	})
}
