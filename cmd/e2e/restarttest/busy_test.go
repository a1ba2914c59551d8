package restarttest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// A crew repeats steps, each on its own goroutine, until finish.
type crew struct {
	group errgroup.Group
	stop  atomic.Bool
}

// repeat returns how many times step has run, which is final after finish.
func (c *crew) repeat(step func(i int) error) *int {
	count := new(int)
	c.group.Go(func() error {
		for ; !c.stop.Load(); *count++ {
			if err := step(*count); err != nil {
				return err
			}
			time.Sleep(time.Millisecond)
		}
		return nil
	})
	return count
}

func (c *crew) finish() error {
	c.stop.Store(true)
	return c.group.Wait()
}

func increment(f *os.File) error {
	if err := flock(f, unix.LOCK_EX); err != nil {
		return err
	}
	text := make([]byte, 10)
	if _, err := f.ReadAt(text, 0); err != nil {
		return err
	}
	n, err := strconv.Atoi(string(text))
	if err == nil {
		_, err = f.WriteAt(fmt.Appendf(nil, "%010d", n+1), 0)
	}
	return errors.Join(err, flock(f, unix.LOCK_UN))
}

func TestNoCallFailsOrHappensTwiceThroughRestarts(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	harness.WriteSynced(t, filepath.Join(c.Mount(0), "counter"), "0000000000")
	var work crew
	defer work.stop.Store(true)
	var increments, appends []*int
	for node := range 3 {
		in := func(name string) string { return filepath.Join(c.Mount(node), name) }
		counter, log := open(t, in("counter"), os.O_RDWR), open(t, in("log"), os.O_WRONLY|os.O_APPEND|os.O_CREATE|unix.O_DSYNC)
		increments = append(increments, work.repeat(func(int) error { return increment(counter) }))
		appends = append(appends, work.repeat(func(i int) error {
			_, err := fmt.Fprintln(log, node, i)
			return err
		}))
		work.repeat(func(i int) error { // each call fails if it is made twice
			dir, content := in(fmt.Sprint(node, "-", i)), strings.Repeat("x", i%5*100_000)
			err := errors.Join(os.Mkdir(dir, 0o755), os.WriteFile(dir+"/a", []byte(content), 0o644), os.Rename(dir+"/a", dir+"/b"))
			if got, _ := os.ReadFile(filepath.Join(c.Mount((node+1)%3), filepath.Base(dir), "b")); err == nil && string(got) != content {
				err = fmt.Errorf("another node reads %d bytes of %d in %s", len(got), len(content), dir)
			}
			return errors.Join(err, os.Remove(dir+"/b"), os.Remove(dir))
		})
	}
	for i := range 9 {
		time.Sleep(150 * time.Millisecond)
		c.Reload(i % 3)
	}
	must(t, work.finish())
	harness.WantContent(t, filepath.Join(c.Mount(0), "counter"), fmt.Sprintf("%010d", *increments[0]+*increments[1]+*increments[2]))
	log, err := os.ReadFile(filepath.Join(c.Mount(0), "log"))
	must(t, err)
	var next [3]int
	for line := range strings.Lines(string(log)) {
		node := line[0] - '0'
		if line != fmt.Sprintln(node, next[node]) {
			t.Fatalf("the log has %q where %d is due", line, next[node])
		}
		next[node]++
	}
	if want := [3]int{*appends[0], *appends[1], *appends[2]}; next != want {
		t.Errorf("the log has %v records, want %v", next, want)
	}
	wantQuietLogs(t, c)
}

func TestNothingIsLostSilentlyOrDoneTwiceThroughCrashes(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	path := filepath.Join(c.Mount(0), "log")
	harness.WriteSynced(t, path, "")
	var work crew
	defer work.stop.Store(true)
	var acknowledged [4][]string
	for writer := range acknowledged {
		work.repeat(func(i int) error {
			record := fmt.Sprintln(writer, i)
			f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
			if err != nil {
				return err
			}
			defer f.Close()
			if _, err = f.WriteString(record); err == nil {
				err = f.Sync()
			}
			if err == nil {
				acknowledged[writer] = append(acknowledged[writer], record)
			} else if !errors.Is(err, unix.EIO) {
				return err
			}
			return nil
		})
	}
	for range 4 {
		harness.WriteSynced(t, filepath.Join(c.Mount(0), "probe"), "served")
		time.Sleep(100 * time.Millisecond)
		c.Crash(0, unix.SIGKILL)()
	}
	must(t, work.finish())
	log, err := os.ReadFile(path)
	must(t, err)
	seen := map[string]bool{}
	for line := range strings.Lines(string(log)) {
		if seen[line] {
			t.Errorf("%q was appended twice", line)
		}
		seen[line] = true
	}
	for writer, records := range acknowledged {
		if len(records) == 0 {
			t.Errorf("writer %d got nothing done", writer)
		}
		for _, record := range records {
			if !seen[record] {
				t.Errorf("%q was synced, and is lost", record)
			}
		}
	}
}
