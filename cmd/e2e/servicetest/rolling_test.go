package servicetest

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// load is what programs do on one mount: they hold locks, append to an open
// file, replace another by renaming, and commit to a database that all share.
type load struct {
	log, locked *os.File
	database    string
	rounds      atomic.Int64
	stop        atomic.Bool
	running     sync.WaitGroup
	failure     atomic.Pointer[error]
	stall       time.Duration
}

const line = "one more line\n"

func lock(file *os.File) (flock, fcntl error) {
	return syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB),
		unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
}

func startLoad(t *testing.T, mount, name string) *load {
	t.Helper()
	l := &load{database: mount + "/db"}
	var err error
	l.log, err = os.Create(filepath.Join(mount, name))
	check(t, err)
	l.locked, err = os.Create(filepath.Join(mount, name+".lock"))
	check(t, err)
	check(t, errors.Join(lock(l.locked)))
	t.Cleanup(func() { l.stop.Store(true) })
	l.running.Go(func() {
		for ; !l.stop.Load(); time.Sleep(20 * time.Millisecond) {
			start := time.Now()
			if err := l.round(); err != nil {
				l.failure.Store(&err)
				return
			}
			l.rounds.Add(1)
			l.stall = max(l.stall, time.Since(start))
		}
	})
	return l
}

func (l *load) round() error {
	_, err := l.log.WriteString(line)
	if l.rounds.Load()%2 == 0 {
		err = errors.Join(err, l.log.Sync())
	}
	err = errors.Join(err, os.WriteFile(l.log.Name()+".new", []byte(line), 0o644), os.Rename(l.log.Name()+".new", l.log.Name()+".old"))
	if out, sqlErr := exec.Command("sqlite3", "-cmd", ".timeout 60000", l.database, "insert into t values (1)").CombinedOutput(); sqlErr != nil {
		err = errors.Join(err, fmt.Errorf("sqlite3: %s", bytes.TrimSpace(out)))
	}
	return err
}

// progress waits for some more rounds, none of which may fail.
func (l *load) progress(t *testing.T) {
	t.Helper()
	target := l.rounds.Load() + 3
	harness.Eventually(t, func() error {
		if err := l.failure.Load(); err != nil {
			t.Fatalf("a program on %s failed: %v", l.log.Name(), *err)
		} else if l.rounds.Load() < target {
			return fmt.Errorf("the programs on %s are stuck", l.log.Name())
		}
		return nil
	})
}

// finish requires that another mount has every line, and still finds the locks taken.
func (l *load) finish(t *testing.T, other string) (rows int64) {
	t.Helper()
	l.progress(t)
	l.stop.Store(true)
	l.running.Wait()
	if err := l.failure.Load(); err != nil {
		t.Fatal(*err)
	}
	t.Logf("%s: %d rounds, of which the longest took %v", filepath.Base(l.log.Name()), l.rounds.Load(), l.stall.Round(time.Millisecond))
	rival, err := os.OpenFile(filepath.Join(other, filepath.Base(l.locked.Name())), os.O_RDWR, 0)
	check(t, err)
	if flock, fcntl := lock(rival); !errors.Is(flock, syscall.EAGAIN) || !errors.Is(fcntl, syscall.EAGAIN) {
		t.Errorf("a lock was lost: flock %v, fcntl %v", flock, fcntl)
	}
	_, err = l.locked.WriteString(line)
	check(t, errors.Join(err, rival.Close(), l.locked.Close(), l.log.Close()))
	harness.WantContent(t, filepath.Join(other, filepath.Base(l.log.Name())), strings.Repeat(line, int(l.rounds.Load())))
	return l.rounds.Load()
}

func startWithDatabase(t *testing.T, nodes int) *harness.Cluster {
	t.Helper()
	harness.RequirePrograms(t, "sqlite3")
	c := harness.Start(t, nodes, harness.Options{})
	must(t, "sqlite3", c.Mount(0)+"/db", "create table t (x)")
	return c
}

func TestARollingRestartGivesNoError(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{3, 2} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := startWithDatabase(t, nodes)
			var rows int64
			for restarted := range nodes {
				var loads []*load
				for i := range nodes {
					if i != restarted {
						loads = append(loads, startLoad(t, c.Mount(i), c.Name(i)+"-without-"+c.Name(restarted)))
					}
				}
				for _, step := range []func(){func() { c.Stop(restarted) }, func() { c.Restart(restarted) }, c.WaitHealthy} {
					for _, l := range loads {
						l.progress(t)
					}
					step()
				}
				for _, l := range loads {
					rows += l.finish(t, c.Mount(restarted))
				}
			}
			if got, want := must(t, "sqlite3", c.Mount(0)+"/db", "pragma integrity_check; select count(*) from t"), fmt.Sprintf("ok\n%d\n", rows); got != want {
				t.Errorf("the database says %q, want %q", got, want)
			}
		})
	}
}

// This test runs alone, since nodes that are starved of the processor have real faults to report.
func TestAHealthyClusterLogsNothing(t *testing.T) {
	c := startWithDatabase(t, 3)
	logs := func() string { return c.Log(0) + c.Log(1) + c.Log(2) }
	time.Sleep(time.Second) // the last lines about joining
	before := logs()
	for text := range strings.Lines(c.Log(1) + c.Log(2)) {
		if !regexp.MustCompile(`^time=\S+ level=INFO msg=`).MatchString(text) {
			t.Errorf("a node that joined logged: %s", text)
		}
	}
	loads := []*load{startLoad(t, c.Mount(0), "a"), startLoad(t, c.Mount(1), "b")}
	harness.WriteSynced(t, c.Mount(2)+"/large", strings.Repeat(line, 1<<20))
	check(t, os.Remove(c.Mount(2)+"/large"))
	time.Sleep(time.Second)
	for _, l := range loads {
		l.finish(t, c.Mount(2))
	}
	time.Sleep(3 * time.Second)
	if logs() != before {
		t.Errorf("the logs have grown from:\n%s", before)
	}
}
