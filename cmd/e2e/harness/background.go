package harness

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// Background is a program that runs beside the test.
type Background struct {
	*process
	log string
}

// StartBackground starts a program, which is ended with the test at the latest.
func StartBackground(t testing.TB, argv ...string) *Background {
	t.Helper()
	log := filepath.Join(t.TempDir(), "output")
	p, err := startProcess(argv, nil, log)
	must(t, err)
	t.Cleanup(func() {
		_ = p.cmd.Process.Signal(syscall.SIGTERM)
		if !p.wait(10 * time.Second) {
			p.kill()
		}
	})
	return &Background{p, log}
}

// Process is the program's process.
func (b *Background) Process() *os.Process { return b.cmd.Process }

// Ended waits a while for the program to end, and reports whether it has.
func (b *Background) Ended(within time.Duration) bool { return b.wait(within) || !b.running() }

// Err says how the program ended. Call it only once Ended is true.
func (b *Background) Err() error { return b.err }

// Output is all that the program has printed so far.
func (b *Background) Output() string {
	text, _ := os.ReadFile(b.log)
	return string(text)
}
