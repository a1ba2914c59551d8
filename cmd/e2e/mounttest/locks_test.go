package mounttest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// TestLocks runs alone, since a program that another test is starting holds every descriptor for a moment.
func TestLocks(t *testing.T) {
	runScenarios(t,
		scenario{"Ranges", testRanges},
		scenario{"Owners", testOwners},
		scenario{"TakenOften", testTakenOften},
		scenario{"Waiting", testWaiting},
	)
}

func TestLocksUnderContention(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"Counter", func(t *testing.T, p pair) { testCounter(t, p, func() {}) }},
		scenario{"SQLite", func(t *testing.T, p pair) { testSQLite(t, p, func() {}) }},
	)
}

func TestLocksOutliveTheCoordinator(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	for _, test := range []func(*testing.T, pair, func()){testCounter, testSQLite} {
		coordinator, a, b := bystanders(c)
		test(t, newPair(t, c, a, b), func() { c.Kill(coordinator) })
		c.Restart(coordinator)
		c.WaitHealthy()
	}
}

func setLock(f *os.File, command int, kind int16, start, length int64) error {
	return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

func tryFlock(f *os.File, kind int) error { return unix.Flock(int(f.Fd()), kind|unix.LOCK_NB) }

func testRanges(t *testing.T, p pair) {
	p = p.join("file")
	a, b := open(t, p.a, os.O_CREATE|os.O_RDWR), open(t, p.b, os.O_RDWR)
	must(t, setLock(a, unix.F_SETLK, unix.F_WRLCK, 10, 20))
	wantErrno(t, "reading a written range", setLock(b, unix.F_SETLK, unix.F_RDLCK, 29, 5), syscall.EAGAIN)
	must(t, setLock(b, unix.F_SETLK, unix.F_WRLCK, 30, 0))
	must(t, tryFlock(b, unix.LOCK_EX))

	must(t, setLock(a, unix.F_SETLK, unix.F_RDLCK, 10, 5))
	must(t, setLock(b, unix.F_SETLK, unix.F_RDLCK, 0, 15))
	found := unix.Flock_t{Type: unix.F_RDLCK}
	if must(t, unix.FcntlFlock(b.Fd(), unix.F_GETLK, &found)); found != (unix.Flock_t{Type: unix.F_WRLCK, Start: 15, Len: 15}) {
		t.Errorf("F_GETLK found %+v", found)
	}
	must(t, setLock(a, unix.F_SETLK, unix.F_UNLCK, 0, 0))
	must(t, setLock(b, unix.F_SETLK, unix.F_WRLCK, 0, 0))
}

// testOwners checks which closes release which locks.
func testOwners(t *testing.T, p pair) {
	p = p.join("file")
	for name, c := range map[string]struct {
		lock       func(*os.File) error
		perProcess bool
	}{
		"fcntl": {func(f *os.File) error { return setLock(f, unix.F_SETLK, unix.F_WRLCK, 0, 0) }, true},
		"OFD":   {func(f *os.File) error { return setLock(f, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0) }, false},
		"flock": {func(f *os.File) error { return tryFlock(f, unix.LOCK_EX) }, false},
	} {
		a, again, b := open(t, p.a, os.O_CREATE|os.O_RDWR), open(t, p.a, os.O_RDWR), open(t, p.b, os.O_RDWR)
		must(t, c.lock(a))
		wantErrno(t, name+" from another host", c.lock(b), syscall.EAGAIN)
		if err := c.lock(again); (err == nil) != c.perProcess {
			t.Errorf("%s through a second descriptor: %v", name, err)
		}
		must(t, again.Close())
		if err := c.lock(b); (err == nil) != c.perProcess {
			t.Errorf("%s after closing a second descriptor: %v", name, err)
		}
		must(t, a.Close())
		must(t, c.lock(b))
		must(t, b.Close())
	}
}

// testTakenOften makes a mount reserve a file's locks, and checks that another still learns what is held.
func testTakenOften(t *testing.T, p pair) {
	for _, keep := range []bool{true, false} {
		file := p.join(fmt.Sprint(keep))
		a, b := open(t, file.a, os.O_CREATE|os.O_RDWR), open(t, file.b, os.O_RDWR)
		for range 10 {
			must(t, tryFlock(a, unix.LOCK_UN))
			must(t, tryFlock(a, unix.LOCK_EX))
		}
		if !keep {
			must(t, tryFlock(a, unix.LOCK_UN))
		}
		if err := tryFlock(b, unix.LOCK_SH); (err != nil) != keep {
			t.Errorf("held %v, but locking gave %v", keep, err)
		}
		if err := tryFlock(a, unix.LOCK_EX); (err == nil) != keep {
			t.Errorf("held %v, but locking again gave %v", keep, err)
		}
	}
}

func testWaiting(t *testing.T, p pair) {
	harness.RequirePrograms(t, "flock")
	p = p.join("file")
	holder := exec.Command("flock", "--no-fork", p.a, "sh", "-c", "echo; exec sleep 600")
	output, err := holder.StdoutPipe()
	must(t, err)
	must(t, holder.Start())
	defer func() { _, _ = holder.Process.Kill(), holder.Wait() }()
	_, err = output.Read(make([]byte, 1))
	must(t, err)

	// flock(1) ends its wait with a signal that it handles.
	if r := harness.Exec(t, "flock", "--wait", "0.3", "--conflict-exit-code", "9", p.b, "true"); r.Code != 9 {
		t.Errorf("the interrupted wait gave %+v", r)
	}
	b := open(t, p.b, os.O_RDONLY)
	got := make(chan error, 1)
	go func() { got <- flock(b) }()
	select {
	case err := <-got:
		t.Fatalf("the wait ended while the lock was held: %v", err)
	case <-time.After(300 * time.Millisecond):
	}
	must(t, holder.Process.Kill())
	must(t, <-got)
}

func flock(f *os.File) error {
	for {
		if err := unix.Flock(int(f.Fd()), unix.LOCK_EX); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}

// inTurns calls step on both hosts at once, rounds times each, and calls midway on the test's goroutine.
func inTurns(t *testing.T, p pair, rounds int, midway func(), step func(host int, path string) error) {
	t.Helper()
	var group errgroup.Group
	var steps atomic.Int64
	half := make(chan struct{}, 3)
	for host, path := range []string{p.a, p.b} {
		group.Go(func() (err error) {
			for i := 0; i < rounds && err == nil; i++ {
				if err = step(host, path); err != nil || steps.Add(1) == int64(rounds/2) {
					half <- struct{}{}
				}
			}
			return err
		})
	}
	<-half
	midway()
	must(t, group.Wait())
}

func testCounter(t *testing.T, p pair, midway func()) {
	rounds := repeats(300)
	p = p.join("counter")
	write(t, p.a, "0")
	increment := func(f *os.File) error {
		if err := flock(f); err != nil {
			return err
		}
		text := make([]byte, 16)
		size, _ := f.ReadAt(text, 0)
		n, err := strconv.Atoi(string(text[:size]))
		if err == nil {
			_, err = f.WriteAt(fmt.Append(nil, n+1), 0)
		}
		return err
	}
	// One host keeps the file open and unlocks; the other opens and closes it.
	held := open(t, p.a, os.O_RDWR)
	inTurns(t, p, rounds, midway, func(host int, path string) error {
		if host == 0 {
			return errors.Join(increment(held), tryFlock(held, unix.LOCK_UN))
		}
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		return errors.Join(increment(f), f.Close())
	})
	wantText(t, p.a, fmt.Sprint(2*rounds))
	wantText(t, p.b, fmt.Sprint(2*rounds))
}

func testSQLite(t *testing.T, p pair, midway func()) {
	rounds, batch := repeats(20), 5
	harness.RequirePrograms(t, "sqlite3")
	sh(t, p.a, "sqlite3 db 'create table t(host, filler); create index i on t(filler)'")
	inTurns(t, p, rounds, midway, func(host int, dir string) error {
		inserts := strings.Repeat(fmt.Sprintf("insert into t values(%d, randomblob(500));", host), batch)
		_, err := shell(dir, "sqlite3 -bail -cmd '.timeout 60000' db '"+inserts+"'")
		return err
	})
	want := fmt.Sprintf("ok\n0|%d\n1|%[1]d", rounds*batch)
	for _, dir := range []string{p.a, p.b} {
		if got := sh(t, dir, "sqlite3 db 'pragma integrity_check; select host, count(*) from t group by host'"); got != want {
			t.Errorf("the database says %q, want %q", got, want)
		}
	}
}
