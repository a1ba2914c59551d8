package kernelcache

import (
	"bytes"
	"fmt"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	barrierPoll = 50 * time.Microsecond
	// blindWait is how long a barrier may take before it counts as blocked, if its thread cannot be seen.
	blindWait = 5 * time.Millisecond
)

// A Barrier waits for the kernel's lock on a file, which an appending system call holds from its first request to
// the reply to its last. So it passes between two such calls, never within one.
type Barrier struct {
	Passed <-chan struct{}
	thread func() int
}

// NewBarrier starts one.
func (c *Tracker) NewBarrier(ino uint64) *Barrier {
	passed, started := make(chan struct{}), make(chan struct{})
	var thread int
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		thread = unix.Gettid()
		close(started)
		c.notifier.ForgetName(ino, noName) // the kernel takes the lock before it sees that this is no directory
		close(passed)
	}()
	return &Barrier{passed, func() int { <-started; return thread }}
}

// Blocked is for the handler of a request whose system call holds the lock. It waits until it knows whether the
// barrier is behind that call, or has passed before it.
func (b *Barrier) Blocked() bool {
	path := fmt.Sprintf("/proc/self/task/%d/stat", b.thread())
	for began := time.Now(); ; time.Sleep(barrierPoll) {
		stat, err := os.ReadFile(path)
		select {
		case <-b.Passed:
			return false
		default:
		}
		if err != nil && time.Since(began) > blindWait || bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" D")) {
			return true
		}
	}
}
