package snapshottest

import (
	"crypto/rand"
	"fmt"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Small transactions pile up into one batch while the other nodes pause, and each moves a large entry into the history.
func TestTheHistoryOfABatchFitsInAMessage(t *testing.T) {
	c := start(t, 3)
	node := c.Coordinator()
	set := func(size int) {
		value := make([]byte, size)
		_, _ = rand.Read(value) // so that no link can compress it
		for i := range 1500 {
			if err := unix.Setxattr(filepath.Join(c.Mount(node), fmt.Sprint(i/3)), fmt.Sprint("user.", i%3), value, 0); err != nil {
				t.Fatal(err)
			}
		}
	}
	signalOthers := func(signal syscall.Signal) {
		c.Signal((node+1)%3, signal)
		c.Signal((node+2)%3, signal)
	}
	c.sh(node, "", "touch {0..499}")
	set(64 << 10)
	c.do(node, "snapshot create / one")
	c.sh(node, "", "touch {0..499}; getfattr -d ./* >/dev/null; sync .") // it has the locks and the entries again
	signalOthers(syscall.SIGSTOP)
	resume := time.AfterFunc(time.Second, func() { signalOthers(syscall.SIGCONT) })
	set(1)
	time.Sleep(50 * time.Millisecond) // for the last to be shipped
	resume.Reset(0)
	c.sh(node, "", "timeout -s KILL 20 sync .")
}
