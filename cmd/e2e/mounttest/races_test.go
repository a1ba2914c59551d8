package mounttest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
)

func TestRaces(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"AppendHeldOpen", func(t *testing.T, p pair) { testAppend(t, p, false) }},
		scenario{"AppendReopened", func(t *testing.T, p pair) { testAppend(t, p, true) }},
		scenario{"OneWinner", testOneWinner},
		scenario{"CrossingRenames", testCrossingRenames},
	)
}

func testAppend(t *testing.T, p pair, reopen bool) {
	lines := repeats(1000)
	line := func(host, i int) string { return fmt.Sprintf("%d %d %s\n", host, i, strings.Repeat("x", i%300)) }
	p = p.join("log")
	p.both(t, func(host int, path string) error {
		for i := 0; i < lines; {
			f, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
			for first := true; err == nil && i < lines && (first || !reopen); i, first = i+1, false {
				_, err = f.WriteString(line(host, i))
			}
			if err := errors.Join(err, f.Close()); err != nil {
				return err
			}
		}
		return nil
	})
	text := read(t, p.a)
	wantText(t, p.b, text)
	var next [2]int
	for got := range strings.Lines(text) {
		host := int(got[0] & 1)
		if got != line(host, next[host]) {
			t.Fatalf("after %v lines comes %q", next, got)
		}
		next[host]++
	}
	if next != [2]int{lines, lines} {
		t.Errorf("the hosts have %v lines", next)
	}
}

func testOneWinner(t *testing.T, p pair) {
	for round := range repeats(300) {
		var winners atomic.Int32
		p.join(fmt.Sprint(round)).both(t, func(host int, path string) (err error) {
			// The rounds are mkdir against mkdir, against a create, and create against create.
			if round%3+host < 2 {
				err = os.Mkdir(path, 0o755)
			} else if f, createErr := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o644); createErr == nil {
				err = f.Close()
			} else {
				err = createErr
			}
			if errors.Is(err, syscall.EEXIST) {
				return nil
			}
			winners.Add(1)
			return err
		})
		if winners.Load() != 1 {
			t.Fatalf("round %d had %d winners", round, winners.Load())
		}
	}
}

func testCrossingRenames(t *testing.T, p pair) {
	for round := range repeats(100) {
		dir := p.join(fmt.Sprint(round))
		for _, path := range []string{"0/top/deep", "1/top/deep"} {
			must(t, os.MkdirAll(dir.join(path).a, 0o755))
			stat(t, dir.join(path).b)
		}
		var winners atomic.Int32
		dir.both(t, func(host int, dir string) error {
			err := syscall.Rename(fmt.Sprintf("%s/%d/top", dir, host), fmt.Sprintf("%s/%d/top/deep/moved", dir, 1-host))
			if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.EINVAL) {
				return nil
			}
			winners.Add(1)
			return err
		})
		for _, root := range []string{dir.a, dir.b} {
			reachable := 0
			must(t, filepath.WalkDir(root, func(_ string, _ fs.DirEntry, err error) error {
				reachable++
				return err
			}))
			if winners.Load() != 1 || reachable != 7 {
				t.Fatalf("round %d: %d renames worked, and %d of 7 directories are in %s", round, winners.Load(), reachable, root)
			}
		}
	}
}
