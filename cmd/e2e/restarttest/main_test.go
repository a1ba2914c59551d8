package restarttest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

func TestMain(m *testing.M) { harness.MainParallel(m, 3) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644) // os.OpenFile would have the poller ask the mount about it
	must(t, err)
	f := os.NewFile(uintptr(fd), path)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func create(t *testing.T, path, content string) *os.File {
	t.Helper()
	f := open(t, path, os.O_RDWR|os.O_CREATE)
	write(t, f, content)
	return f
}

func write(t *testing.T, f *os.File, content string) {
	t.Helper()
	_, err := f.WriteString(content)
	must(t, err)
}

// wantRead reads past the page cache.
func wantRead(t *testing.T, f *os.File, want string) {
	t.Helper()
	must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	got := make([]byte, len(want)+1)
	if n, err := f.ReadAt(got, 0); string(got[:n]) != want {
		t.Errorf("%s holds %q (%v), want %q", f.Name(), got[:n], err, want)
	}
}

func run(t *testing.T, c *harness.Cluster, node int, args ...string) string {
	t.Helper()
	r := c.Run(node, args...)
	if r.Code != 0 {
		t.Fatalf("votefs %s: %+v", strings.Join(args, " "), r)
	}
	return r.Stdout
}

func bind(t *testing.T, dir string) string {
	t.Helper()
	target := filepath.Join(harness.TempDir(t), "bound")
	must(t, os.Mkdir(target, 0o755))
	must(t, unix.Mount(dir, target, "", unix.MS_BIND, ""))
	return target
}

// shell runs a script in dir that goes on to its second half when resume is called. resume returns the whole output.
func shell(t *testing.T, program, dir, before, after string) (resume func() string) {
	t.Helper()
	cmd := exec.Command(program, "-c", fmt.Sprintf("cd '%s' && %s && echo ready && read _ && { %s; } 2>&1", dir, before, after))
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	text := make([]byte, 4096)
	if n, _ := out.Read(text); string(text[:n]) != "ready\n" {
		t.Fatalf("%s: %q", before, text[:n])
	}
	return func() string {
		_, _ = in.Write([]byte("\n"))
		var all strings.Builder
		for n := 1; n > 0; all.Write(text[:n]) {
			n, _ = out.Read(text)
		}
		_ = cmd.Wait()
		return all.String()
	}
}

// background starts a call, and returns where its result will be.
func background(call func() error) chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func wantWaiting(t *testing.T, what string, result chan error) {
	t.Helper()
	select {
	case err := <-result:
		t.Fatalf("%s did not wait: %v", what, err)
	case <-time.After(300 * time.Millisecond):
	}
}

// flock is not put off by the signals with which Go preempts.
func flock(f *os.File, how int) (err error) {
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Flock(int(f.Fd()), how)
	}
	return err
}

func wantQuietLogs(t *testing.T, c *harness.Cluster) {
	t.Helper()
	for i := range c.Size() {
		if log := c.Log(i); strings.Contains(log, "ERROR") || strings.Contains(log, "crashed") || strings.Contains(log, "lost+found") {
			t.Errorf("node %s complained", c.Name(i))
		}
	}
}

// freeze returns once a node has stopped, which is some time after SIGSTOP has been sent.
func freeze(t *testing.T, c *harness.Cluster, node int) {
	t.Helper()
	c.Signal(node, syscall.SIGSTOP)
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, c.Pid(node), new(unix.Siginfo), unix.WSTOPPED|unix.WNOWAIT, nil)
	}
	must(t, err)
}
