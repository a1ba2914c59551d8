package kernelcache

import (
	"bytes"
	"os"
	"sync/atomic"
	"time"
)

const (
	barrierPoll = 50 * time.Microsecond
	// blindWait is how long a barrier may take before it counts as blocked, if its thread cannot be seen.
	blindWait = 5 * time.Millisecond
)

// A Barrier waits for the kernel's lock on a file, which an appending system call holds from its first request to
// the reply to its last. So it passes between two such calls, never within one.
type Barrier struct {
	Passed   <-chan struct{}
	statPath atomic.Pointer[string] // of the thread that waits, once that is known
}

// NewBarrier starts one.
func (c *Tracker) NewBarrier(ino uint64) *Barrier {
	passed := make(chan struct{})
	b := &Barrier{Passed: passed}
	go func() {
		defer close(passed)
		c.notifier.AwaitLock(ino, func(statPath string) { b.statPath.Store(&statPath) })
	}()
	return b
}

// Blocked is for the handler of a request whose system call holds the lock. It waits until it knows whether the
// barrier is behind that call, or has passed before it.
func (b *Barrier) Blocked() bool {
	for began := time.Now(); ; time.Sleep(barrierPoll) {
		var stat []byte
		var err error
		if path := b.statPath.Load(); path != nil {
			stat, err = os.ReadFile(*path)
		} else {
			began = time.Now()
		}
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
