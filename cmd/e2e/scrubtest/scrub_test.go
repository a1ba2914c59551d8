package scrubtest

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"votefs/cmd/e2e/harness"
	"votefs/fs/schema"
)

func TestFlippedBytes(t *testing.T) {
	cl := start(t, 3)
	cl.must(os.Mkdir(cl.Mount(a)+"/dir", 0o755))
	cl.run(a, "container", "create", "/dir/inner", "--votes", "a=1,b=1,c=1", "--witness", "a")
	cl.write("/top", "/dir/sub/one", "/dir/two", "/dir/inner/three", "/doomed")
	if r := cl.Run(b, "scrub", "--quiet"); r != (harness.Result{}) {
		t.Fatalf("a quiet scrub of a sound cluster: %+v", r)
	}

	for _, path := range []string{"/top", "/dir/sub/one", "/dir/two", "/dir/inner/three"} {
		cl.flip(c, path)
	}
	cl.scrub(a, cl.Mount(b)+"/dir/two", 0, "mended damaged-payload /dir/two c")
	cl.scrub(a, "/dir", 0, "mended damaged-payload /dir/sub/one c", "mended damaged-payload /dir/inner/three c")
	cl.scrub(a, "/", 0, "mended damaged-payload /top c")
	cl.scrub(a, "/", 0)
	if r := cl.Run(a, "scrub", "/missing"); r.Code != 1 || !strings.Contains(r.Stderr, "cannot look up /missing") {
		t.Errorf("a scrub of nothing: %+v", r)
	}

	for node := range cl.Size() {
		cl.flip(node, "/doomed")
	}
	for range 2 {
		if r := cl.Run(b, "scrub"); r.Code != 3 || strings.Count(r.Stdout, "unmended  /doomed on") != 3 {
			t.Fatalf("with no good copy: %+v", r)
		}
	}
	cl.must(os.Remove(cl.Mount(a) + "/doomed"))
	cl.write("/after")
	cl.scrub(b, "/", 0)

	// What was repaired is good enough to repair another from, and a node that is down is named.
	cl.Stop(b)
	cl.WaitWritable()
	cl.flip(a, "/top")
	cl.scrub(c, "/top", 1, "mended damaged-payload /top a", "unchecked b")
	cl.verify(a, "/top", "/top")
}

func TestLostRecords(t *testing.T) {
	cl := start(t, 3)
	cl.write("/holed", "/nameless", "/last")
	holed, nameless := cl.inode("/holed"), cl.inode("/nameless")
	for node := range cl.Size() {
		cl.Stop(node)
		cl.lose(node, schema.NameKey(schema.Root(0), "nameless"))
	}
	cl.lose(b, schema.BlockKey(holed, 1))
	cl.lose(b, schema.NameKey(schema.Root(0), "holed"))
	cl.Restart(a)
	cl.Restart(b)
	cl.WaitWritable()
	if _, err := os.Stat(cl.Mount(b) + "/holed"); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the damage does not show: %v", err)
	}

	// One copy against one cannot tell a lost record from a deleted one, and the other name may yet be on c. So nothing changes.
	cl.scrub(b, "/", 3, "unmended lost-blocks", "unmended unreachable", "unmended unreachable",
		"unmended disputed-record a", "unmended disputed-record /holed a", "unchecked c")
	cl.Restart(c)
	cl.WaitHealthy()
	found := fmt.Sprint("/lost+found/inode-", nameless)
	cl.scrub(b, "/", 0, "mended lost-record /holed b", "mended lost-record /holed b", "mended unreachable "+found)
	cl.verify(b, "/holed", "/holed")
	cl.verify(c, found, "/nameless")
	cl.scrub(c, "/", 0)
}

func TestUnderWrites(t *testing.T) {
	cl := start(t, 3)
	var writers errgroup.Group
	var stop atomic.Bool
	var rounds atomic.Int64
	for node := range cl.Size() {
		writers.Go(func() error {
			for i := 0; !stop.Load(); i++ {
				dir := filepath.Join(cl.Mount(node), fmt.Sprint(node, "-", i))
				if err := errors.Join(
					os.MkdirAll(dir+"/sub", 0o755),
					os.WriteFile(dir+"/sub/file", make([]byte, 100<<10), 0o644),
					os.Link(dir+"/sub/file", dir+"/link"),
					os.Rename(dir+"/link", filepath.Join(cl.Mount(node), fmt.Sprint("latest", node))),
					os.WriteFile(dir+"/sub/file", make([]byte, 70<<10), 0o644),
					os.Rename(dir+"/sub", dir+"-moved"),
					os.RemoveAll(filepath.Join(cl.Mount(node), fmt.Sprint(node, "-", i-3, "-moved"))),
				); err != nil {
					return err
				}
				rounds.Add(1)
			}
			return nil
		})
	}
	defer func() {
		stop.Store(true)
		cl.must(writers.Wait())
	}()
	for i := 0; i < 12; i++ {
		cl.scrub(i%cl.Size(), "/", 0)
	}
	if rounds.Load() == 0 {
		t.Error("nothing was written meanwhile")
	}
}

func TestBackground(t *testing.T) {
	cl := start(t, 3)
	cl.write("/early", "/late")
	late := cl.inode("/late")
	cl.Stop(c)
	cl.flip(c, "/early")
	cl.flip(c, "/late")

	// It was stopped between the two files.
	file := filepath.Join(cl.Data(c), "scrub.json")
	var state struct {
		Format int            `json:"format"`
		Data   map[string]any `json:"data"`
	}
	load := func() {
		text, err := os.ReadFile(file)
		cl.must(err)
		state.Data = nil
		cl.must(json.Unmarshal(text, &state))
	}
	load()
	state.Data["running"], state.Data["current"], state.Data["place"] = true, "root", map[string][]byte{"key": []byte(schema.PrefixKey(late))}
	text, err := json.Marshal(state)
	cl.must(err)
	cl.must(os.WriteFile(file, text, 0o600))

	cl.Restart(c, "--scrub-every", "2s")
	harness.Eventually(t, func() error {
		if load(); state.Data["running"] != nil {
			return errors.New("the pass has not ended")
		}
		return nil
	})
	if log := cl.Log(c); strings.Count(log, "a scrub found") != 1 || !strings.Contains(log, "path=/late") {
		t.Fatal("the log should name the one file")
	}
	cl.scrub(a, "/", 0, "mended damaged-payload /early c")
}
