package scrubtest

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
	"votefs/store"
	"votefs/store/base/span"
	"votefs/store/record"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	a = iota
	b
	c
)

type cluster struct {
	*harness.Cluster
	t     *testing.T
	files map[string][]byte
}

func start(t *testing.T, nodes int) *cluster {
	t.Parallel()
	return &cluster{harness.Start(t, nodes, harness.Options{}), t, map[string][]byte{}}
}

func (cl *cluster) must(err error) {
	cl.t.Helper()
	if err != nil {
		cl.t.Fatal(err)
	}
}

func (cl *cluster) run(node int, args ...string) {
	cl.t.Helper()
	if r := cl.Run(node, args...); r.Code != 0 {
		cl.t.Fatalf("%q: %+v", args, r)
	}
}

// write makes files of random bytes, and returns once every copy has them.
func (cl *cluster) write(paths ...string) {
	for _, path := range paths {
		data := make([]byte, 256<<10)
		_, _ = rand.Read(data)
		cl.files[path] = data
		cl.must(os.MkdirAll(filepath.Dir(cl.Mount(a)+path), 0o755))
		f, err := os.Create(cl.Mount(a) + path)
		cl.must(err)
		_, err = f.Write(data)
		cl.must(err)
		cl.must(f.Sync())
		cl.must(f.Close())
	}
	cl.WaitHealthy()
}

func (cl *cluster) verify(node int, path, written string) {
	cl.t.Helper()
	if data, err := os.ReadFile(cl.Mount(node) + path); err != nil || !bytes.Equal(data, cl.files[written]) {
		cl.t.Fatalf("%s reads as %d other bytes: %v", path, len(data), err)
	}
}

// flip changes one byte of a file, wherever a node's stores have it.
func (cl *cluster) flip(node int, path string) {
	sought := cl.files[path][70_000:70_016]
	harness.Eventually(cl.t, func() error {
		result := fmt.Errorf("node %s does not have %s", cl.Name(node), path)
		cl.must(filepath.WalkDir(filepath.Join(cl.Data(node), "containers"), func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			f, err := os.OpenFile(name, os.O_RDWR, 0)
			if err != nil {
				return err
			}
			defer f.Close()
			head := make([]byte, 8<<20) // the rest is sparse
			n, _ := f.ReadAt(head, 0)
			if at := bytes.Index(head[:n], sought); at >= 0 {
				_, result = f.WriteAt([]byte{^sought[0]}, int64(at))
			}
			return nil
		}))
		return result
	})
}

func (cl *cluster) inode(path string) uint64 {
	var st syscall.Stat_t
	cl.must(syscall.Stat(cl.Mount(a)+path, &st))
	return st.Ino
}

// lose takes an entry out of a stopped node's root store, and leaves no newer version to show for it.
func (cl *cluster) lose(node int, key string) {
	s, err := store.Open(filepath.Join(cl.Data(node), "containers", "root"), slog.New(slog.DiscardHandler))
	cl.must(err)
	low, _, err := s.Neighbour(key, false, false)
	cl.must(err)
	high, _, err := s.Neighbour(span.After(key), true, false)
	cl.must(err)
	e, _, err := s.Neighbour(key, true, false)
	if cl.must(err); e.Key != key {
		cl.t.Fatalf("there is no entry %q", key)
	}
	cl.must(s.Merge(&record.Facts{Gaps: []*record.Gap{{Low: low.Key, High: high.Key, Version: e.Version + 1}}}))
	cl.must(s.Close())
}

// scrub requires an exit code, and findings in the form "outcome kind path node" or "unchecked node".
func (cl *cluster) scrub(node int, path string, code int, want ...string) {
	cl.t.Helper()
	r := cl.Run(node, "scrub", path, "--json")
	var result struct {
		Containers []struct {
			Records   uint64
			Findings  []struct{ Outcome, Kind, Path, Node string }
			Unchecked []struct{ Node string }
		}
	}
	if err := json.Unmarshal([]byte(r.Stdout), &result); err != nil || result.Containers[0].Records == 0 {
		cl.t.Fatalf("scrub %s: %v: %+v", path, err, r)
	}
	var got []string
	for _, container := range result.Containers {
		for _, f := range container.Findings {
			got = append(got, strings.Join(strings.Fields(fmt.Sprintln(f.Outcome, f.Kind, f.Path, f.Node)), " "))
		}
		for _, u := range container.Unchecked {
			got = append(got, "unchecked "+u.Node)
		}
	}
	if r.Code != code || !slices.Equal(got, want) {
		cl.t.Fatalf("scrub %s: exit %d with %q, want %d with %q\n%s", path, r.Code, got, code, want, r.Stdout)
	}
}
