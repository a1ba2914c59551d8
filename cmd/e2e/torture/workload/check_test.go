package workload

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantVerdict requires an error that says complaint, or none if that is empty.
func wantVerdict(t *testing.T, name string, err error, complaint string) {
	t.Helper()
	if (err == nil) != (complaint == "") || err != nil && !strings.Contains(err.Error(), complaint) {
		t.Errorf("%s: got %v, want %q", name, err, complaint)
	}
}

// on returns an operation by a node's worker that succeeded, between two times in seconds.
func on(node int, kind Kind, id string, from, to time.Duration) Op {
	return Op{ID: id, Worker: string(rune('a' + node)), Node: node, Kind: kind, Key: inPlace, Call: from * time.Second, Return: to * time.Second}
}

func failed(op Op) Op {
	op.Err = "input/output error"
	return op
}

func TestRegisterHistories(t *testing.T) {
	const bad = "not linearizable"
	read := func(node int, saw string, at time.Duration) Op {
		op := on(node, get, "read", at, at+1)
		op.Saw = saw
		return op
	}
	x, slowX := on(0, put, "x", 2, 3), on(0, put, "x", 2, 20)
	paused := []Pause{{Node: 1, From: time.Second, To: 5 * time.Second}}
	for name, c := range map[string]struct {
		ops             []Op
		pauses          []Pause
		last, complaint string
	}{
		"current read":               {[]Op{x, read(1, "x", 5)}, nil, "x", ""},
		"stale read":                 {[]Op{x, read(1, initial, 5)}, nil, "x", bad},
		"lost synced write":          {[]Op{x}, nil, initial, bad},
		"value from nowhere":         {[]Op{x, read(1, "y", 5)}, nil, "x", bad},
		"new and then old":           {[]Op{slowX, read(1, "x", 5), read(2, initial, 7)}, nil, "x", bad},
		"lost unsynced write":        {[]Op{failed(x)}, nil, initial, ""},
		"late unsynced write":        {[]Op{failed(x), read(1, initial, 5), read(1, "x", 7)}, nil, "x", ""},
		"lost after its own read":    {[]Op{failed(x), read(0, "x", 5)}, nil, initial, ""},
		"lost after another's read":  {[]Op{failed(x), read(1, "x", 5)}, nil, initial, bad},
		"read before it was written": {[]Op{read(1, "x", 0), failed(x)}, nil, "x", bad},
		"stale just after a pause":   {[]Op{x, read(1, initial, 6)}, paused, "x", ""},
		"stale long after a pause":   {[]Op{x, read(1, initial, 7)}, paused, "x", bad},
		"stale after another's":      {[]Op{x, read(2, initial, 6)}, paused, "x", bad},
	} {
		wantVerdict(t, name, History{Ops: c.ops, Pauses: c.pauses}.checkRegister(inPlace, c.last, t.TempDir()), c.complaint)
	}
}

func TestLogs(t *testing.T) {
	record := func(id string) []byte { return line(id, anySize(id)) }
	x, y, z := record("x"), record("y"), record("z")
	size := on(1, measure, "size", 5, 6)
	size.N = len(x) + len(y)
	h := History{Ops: []Op{on(0, add, "x", 1, 2), on(1, add, "y", 3, 4), failed(on(2, add, "z", 1, 2)), size}}
	flipped := slices.Clone(y)
	flipped[20] ^= 1
	for name, c := range map[string]struct {
		records   [][]byte
		complaint string
	}{
		"the synced":    {[][]byte{x, y}, ""},
		"late unsynced": {[][]byte{x, y, z}, ""},
		"lost":          {[][]byte{x, z}, "has lost"},
		"repeated":      {[][]byte{x, y, z, z}, "twice"},
		"out of order":  {[][]byte{y, x}, "before"},
		"torn":          {[][]byte{x, y, z[:30]}, "nobody wrote"},
		"flipped":       {[][]byte{x, flipped}, "nobody wrote"},
		"foreign":       {[][]byte{x, y, record("w")}, "nobody wrote"},
		"stale size":    {[][]byte{x, z, y}, "stale size"},
	} {
		wantVerdict(t, name, h.checkLog(slices.Concat(c.records...)), c.complaint)
	}
}

func TestTrees(t *testing.T) {
	const name, made = "tree", 200
	dir, m := t.TempDir(), newModel(name)
	root := filepath.Join(dir, name)
	check := func(synced, done int, crashed ...string) error {
		return History{Crashed: crashed, Ops: []Op{
			{Worker: "a", Kind: settle, Key: name, N: synced, Return: 1},
			{Worker: "a", Kind: step, Key: name, N: done, Return: 2},
		}}.checkTrees(dir)
	}
	wantVerdict(t, "no tree", check(1, 1, "a"), "no such file")
	must(t, os.Mkdir(root, 0o755))
	for range made - 1 {
		must(t, m.next()(root))
	}
	wantVerdict(t, "everything", check(made, made), "")
	wantVerdict(t, "a suffix lost in a crash", check(made-5, made+5, "a"), "")
	wantVerdict(t, "a suffix lost without one", check(made-5, made+5), "only the first 200")
	wantVerdict(t, "a synced change lost", check(made+5, made+5, "a"), "only the first 200")
	wantVerdict(t, "changes never made", check(made-9, made-5), "should have")
	must(t, os.WriteFile(filepath.Join(root, m.pick(0)), []byte("other bytes"), 0o644))
	wantVerdict(t, "other bytes", check(1, made, "a"), "should have")
}

func TestCalls(t *testing.T) {
	wantVerdict(t, "a slow call", History{Ops: []Op{on(0, get, "x", 1, 100)}}.checkCalls(), "hung")
	wantVerdict(t, "a wrong answer", History{Ops: []Op{{Wrong: true}}}.checkCalls(), "no fault excuses")
	_, garbled := author([]byte("x y"), anySize)
	if excused(&os.PathError{Err: syscall.ENOENT}) || excused(garbled) || !excused(&os.PathError{Err: syscall.EIO}) {
		t.Error("want EIO excused, and neither ENOENT nor wrong data")
	}
}

// A local disk keeps every promise, until its files are tampered with.
func TestAWorkerOnALocalDisk(t *testing.T) {
	harness.RequirePrograms(t, "sqlite3", "git")
	home := t.TempDir()
	t.Chdir(home)
	w := Worker{Name: "a", Dir: filepath.Join(home, "work"), Journal: filepath.Join(home, "journal"), Local: home, Pace: time.Millisecond}
	must(t, Prepare(w.Dir))
	must(t, os.WriteFile(w.Journal, nil, 0o600))
	// No commit succeeds until the worker has removed this.
	must(t, os.WriteFile(filepath.Join(w.Dir, repositoryName, ".git/index.lock"), nil, 0o600))
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error)
	for _, job := range Jobs {
		w := w
		w.Job = job
		go func() { done <- w.Run(ctx) }()
	}
	harness.Eventually(t, func() error {
		return errors.Join(Started([]string{w.Journal}), Committed([]string{w.Journal}, 0, []int{w.Node}, true))
	})
	stop()
	for range Jobs {
		must(t, <-done)
	}
	ops, err := Load([]string{w.Journal})
	must(t, err)
	h := History{Ops: ops}
	must(t, h.Check(w.Dir, home))

	for _, c := range [][2]string{
		{"DELETE FROM entries", "half of a transaction"},
		{"UPDATE total SET bytes = 0", "has lost"},
	} {
		_, err = sqlite(w.Dir, 0, c[0])
		must(t, err)
		wantVerdict(t, c[0], h.Check(w.Dir, home), c[1])
	}
	blob, err := git(w.Dir, nil, "rev-parse", "main:"+trackedFile(w.Node))
	must(t, err)
	_, err = git(w.Dir, nil, "update-ref", "refs/heads/main", "main~")
	must(t, err)
	wantVerdict(t, "a branch set back", h.Check(w.Dir, home), "the repository has lost")
	must(t, os.Remove(filepath.Join(w.Dir, repositoryName, ".git/objects", blob[:2], strings.TrimSpace(blob[2:]))))
	wantVerdict(t, "a missing object", h.Check(w.Dir, home), "the repository is damaged")
	must(t, os.Truncate(filepath.Join(w.Dir, databaseName), 5000))
	wantVerdict(t, "a truncated database", h.Check(w.Dir, home), "the database is damaged")
	must(t, os.Truncate(filepath.Join(w.Dir, logName), 0))
	wantVerdict(t, "an empty log", h.Check(w.Dir, home), "the log has lost")
	must(t, os.Truncate(filepath.Join(w.Dir, inPlace), 100))
	wantVerdict(t, "a torn register", h.Check(w.Dir, home), "nobody wrote")
}
