package restarttest

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// holdEverything opens things of every kind in dir, and returns the check that they all still work. other is the same
// directory on another mount.
func holdEverything(t *testing.T, dir, other string) (check func()) {
	in := func(name string) string { return filepath.Join(dir, name) }
	must(t, os.MkdirAll(in("many"), 0o755))
	const names = 600
	for i := range names {
		must(t, os.WriteFile(in(fmt.Sprintf("many/%060d", i)), nil, 0o644))
	}
	listing := open(t, in("many"), os.O_RDONLY)
	listed, err := listing.Readdirnames(10)
	must(t, err)

	removed := create(t, in("removed"), "one")
	must(t, os.Remove(in("removed")))
	mapped := create(t, in("mapped"), strings.Repeat("m", 1<<20))
	memory, err := unix.Mmap(int(mapped.Fd()), 0, 1<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	t.Cleanup(func() { _ = unix.Munmap(memory) })
	memory[0] = 'A'

	program, err := os.ReadFile("/bin/sh")
	must(t, err)
	if r := harness.Exec(t, "cp", "/bin/sh", in("sh")); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	resume := shell(t, in("sh"), in("many"), "rm ../sh", "echo here >../note; ls | wc -l; wc -c </proc/$$/exe")
	bound := bind(t, dir)

	held, ranged := create(t, in("held"), ""), create(t, in("ranged"), "")
	must(t, flock(held, unix.LOCK_EX))
	must(t, unix.FcntlFlock(ranged.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 5, Len: 5}))
	create(t, in("wanted"), "")
	rival, wanted := open(t, filepath.Join(other, "wanted"), os.O_RDWR), open(t, in("wanted"), os.O_RDWR)
	must(t, flock(rival, unix.LOCK_EX))
	blocked := background(func() error { return flock(wanted, unix.LOCK_EX) })
	wantWaiting(t, "the lock request", blocked)
	unsynced := create(t, in("unsynced"), "before")

	return func() {
		write(t, unsynced, " after")
		must(t, unsynced.Sync())
		harness.WantContent(t, filepath.Join(other, "unsynced"), "before after")
		harness.WantContent(t, filepath.Join(bound, "unsynced"), "before after")
		write(t, removed, " two")
		wantRead(t, removed, "one two")
		memory[1<<19] = 'B'
		must(t, unix.Msync(memory, unix.MS_SYNC))
		harness.WantContent(t, filepath.Join(other, "mapped"), "A"+strings.Repeat("m", 1<<19-1)+"B"+strings.Repeat("m", 1<<19-1))

		rest, err := listing.Readdirnames(0)
		must(t, err)
		if all := append(listed, rest...); len(all) != names || len(slices.Compact(slices.Sorted(slices.Values(all)))) != names {
			t.Errorf("the listing gave %d names, and should give each of %d once", len(all), names)
		}
		if got, want := resume(), fmt.Sprintf("%d\n%d\n", names, len(program)); got != want {
			t.Errorf("the running program said %q, want %q", got, want)
		}
		harness.WantContent(t, filepath.Join(other, "note"), "here\n")

		contender := open(t, filepath.Join(other, "held"), os.O_RDWR)
		wantErrno(t, "taking the held flock", flock(contender, unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
		probe := unix.Flock_t{Type: unix.F_WRLCK}
		must(t, unix.FcntlFlock(open(t, filepath.Join(other, "ranged"), os.O_RDWR).Fd(), unix.F_OFD_GETLK, &probe))
		if probe.Type != unix.F_WRLCK || probe.Start != 5 || probe.Len != 5 {
			t.Errorf("the held range shows as %+v", probe)
		}
		must(t, held.Close())
		must(t, flock(contender, unix.LOCK_EX))
		wantWaiting(t, "the lock request", blocked)
		must(t, flock(rival, unix.LOCK_UN))
		must(t, <-blocked)

		// What the kernel had cached before is still recalled.
		harness.WriteSynced(t, filepath.Join(other, "unsynced"), "changed elsewhere")
		harness.WantContent(t, in("unsynced"), "changed elsewhere")
	}
}

func TestEverythingOpenCarriesOn(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{1, 2, 3} {
		t.Run(fmt.Sprint(nodes), func(t *testing.T) {
			t.Parallel()
			c := harness.Start(t, nodes, harness.Options{})
			node, extra := c.Coordinator(), filepath.Join(harness.TempDir(t), "extra")
			run(t, c, node, "container", "create", "/box", "--votes", "a=1")
			run(t, c, node, "mount", extra)
			other := extra
			if nodes > 1 {
				other = c.Mount((node + 1) % nodes)
			}
			checks := []func(){
				holdEverything(t, c.Mount(node)+"/one", other+"/one"),
				holdEverything(t, extra+"/box/two", c.Mount((node+1)%nodes)+"/box/two"),
			}
			c.Reload(node) // as the coordinator
			c.Signal(node, syscall.SIGHUP)
			harness.Eventually(t, func() error {
				if n := strings.Count(c.Log(node), "msg=serving"); n != 3 {
					return fmt.Errorf("it has started %d times", n)
				}
				return nil
			})
			for _, check := range checks {
				check()
			}
			var status struct{ Pid int }
			must(t, json.Unmarshal([]byte(run(t, c, node, "status", "--json")), &status))
			if status.Pid != c.Pid(node) {
				t.Errorf("status gives pid %d, want %d", status.Pid, c.Pid(node))
			}
			wantQuietLogs(t, c)
		})
	}
}

func TestARestartWithoutAQuorumKeepsWhatIsPending(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	f := create(t, filepath.Join(c.Mount(0), "f"), "synced")
	must(t, f.Sync())
	freeze(t, c, 1)
	freeze(t, c, 2)
	written := background(func() error {
		if _, err := f.WriteString(", pending"); err != nil {
			return err
		}
		return f.Sync()
	})
	wantWaiting(t, "fsync", written)
	c.Reload(0)
	c.Reload(0)
	wantWaiting(t, "fsync", written)
	c.Signal(1, syscall.SIGCONT)
	c.Signal(2, syscall.SIGCONT)
	must(t, <-written)
	harness.WantContent(t, filepath.Join(c.Mount(1), "f"), "synced, pending")
}

// install puts a program at path as a package manager does.
func install(t *testing.T, path, content string) {
	t.Helper()
	syscall.ForkLock.RLock() // a child that had it open would make it "text file busy"
	defer syscall.ForkLock.RUnlock()
	must(t, os.WriteFile(path+".new", []byte(content), 0o755))
	must(t, os.Rename(path+".new", path))
}

func TestABinaryThatCannotStartLeavesTheOldOneServing(t *testing.T) {
	t.Parallel()
	path := filepath.Join(harness.TempDir(t), "votefs")
	must(t, os.Symlink(harness.Binary(t), path))
	c := harness.Start(t, 1, harness.Options{Binary: path})
	f := create(t, filepath.Join(c.Mount(0), "f"), "")
	good, err := os.ReadFile(path)
	must(t, err)
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer busy.Close()
	var want string
	for _, bad := range []struct{ content, complaint string }{
		{"", "exec format error"},
		{string(good[:len(good)/4]), "cannot take over"},
		{"#!/bin/sh\n", `it answers ""`},
		{"#!/bin/sh\necho no such flag >&2; exit 2\n", "no such flag"},
		{fmt.Sprintf("#!/bin/sh\nexec %s \"$@\" --http %s\n", harness.Binary(t), busy.Addr()), "cannot serve HTTP"},
	} {
		install(t, path, bad.content)
		if r := c.Run(0, "restart"); r.Code != 1 || !strings.Contains(r.Stderr, bad.complaint) {
			t.Errorf("got %+v, want a complaint of %q", r, bad.complaint)
		}
		write(t, f, "x")
		must(t, f.Sync())
		want += "x"
	}
	install(t, path, string(good))
	c.Reload(0)
	if running, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", c.Pid(0))); running != path {
		t.Errorf("the node runs %q (%v), want %q", running, err, path)
	}
	wantRead(t, f, want)
	c.Stop(0)
	if mounts := harness.Mounts(c.Mount(0)); len(mounts) > 0 {
		t.Errorf("SIGTERM has left %v", mounts)
	}
}
