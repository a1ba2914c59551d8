package harness

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	mainPackage = "votefs/cmd/votefs"
	runTimeout  = 90 * time.Second
)

var (
	binaryDir string
	buildOnce = sync.OnceValues(build)
)

// Main runs a package's tests and then removes the binary built for them:
//
//	func TestMain(m *testing.M) { clustertest.Main(m) }
func Main(m *testing.M) {
	code := m.Run()
	if binaryDir != "" {
		_ = os.RemoveAll(binaryDir)
	}
	os.Exit(code)
}

// MainParallel is Main that runs n parallel tests at once, unless the command
// line says otherwise. They mostly wait for leases and disks, not for cores.
func MainParallel(m *testing.M, n int) {
	_ = flag.Set("test.parallel", fmt.Sprint(n))
	Main(m)
}

// Binary returns the path of the votefs binary, which any user may run. It is
// built once for each test process, unless VOTEFS_TEST_BINARY names one.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("VOTEFS_TEST_BINARY"); path != "" {
		return path
	}
	path, err := buildOnce()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func build() (path string, err error) {
	if binaryDir, err = os.MkdirTemp("", "votefs-bin-"); err != nil {
		return "", err
	}
	if err := os.Chmod(binaryDir, 0o755); err != nil {
		return "", err
	}
	path = filepath.Join(binaryDir, "votefs")
	if err := Build(path); err != nil {
		return "", err
	}
	return path, dependOnSources()
}

// Build builds the votefs binary with more flags for `go build`. It leaves out
// the debugger's tables, which take most of the linker's time.
func Build(path string, flags ...string) error {
	args := slices.Concat([]string{"build", "-ldflags=-w", "-o", path}, flags, []string{mainPackage})
	if out, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build %s: %w\n%s", mainPackage, err, out)
	}
	return nil
}

// dependOnSources reads the binary's source directories. The go command caches
// a passing test until a file that the test read changes, and would otherwise
// not know that these tests depend on packages they do not import.
func dependOnSources() error {
	const ownDirs = "{{if and .Module .Module.Main}}{{.Dir}}{{end}}"
	out, err := exec.Command("go", "list", "-deps", "-f", ownDirs, mainPackage).Output()
	if err != nil {
		return fmt.Errorf("go list %s: %w", mainPackage, err)
	}
	for dir := range strings.Lines(string(out)) {
		if _, err := os.ReadDir(strings.TrimSuffix(dir, "\n")); err != nil {
			return err
		}
	}
	return nil
}

// Result is what a finished command left behind.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs the votefs binary to its end.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	return Exec(t, Binary(t), args...)
}

// Exec runs any program to its end, and fails the test if it hangs.
func Exec(t testing.TB, program string, args ...string) Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), runTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = Environ()
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.WaitDelay = time.Second
	var exit *exec.ExitError
	if err := cmd.Run(); ctx.Err() != nil || err != nil && !errors.As(err, &exit) {
		t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), errors.Join(err, ctx.Err()), &stdout, &stderr)
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: cmd.ProcessState.ExitCode()}
}

// Environ is the environment without the variables that could point a test at
// a real cluster.
func Environ() []string {
	var env []string
	for _, v := range os.Environ() {
		if !strings.HasPrefix(v, "VOTEFS_") {
			env = append(env, v)
		}
	}
	return env
}

// Require skips the test unless it can mount and make namespaces. Under CI it
// fails instead, so that a misconfigured runner cannot pass by testing nothing.
func Require(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		unavailable(t, "needs root")
	}
	if _, err := os.Stat("/dev/fuse"); err != nil {
		unavailable(t, "needs /dev/fuse")
	}
}

// RequirePrograms is Require for programs that must be on PATH.
func RequirePrograms(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			unavailable(t, "needs "+program)
		}
	}
}

func unavailable(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// Eventually polls check until it returns nil, and fails the test with its
// last error if that takes over a minute.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(time.Minute)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still after a minute: %v", err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}
