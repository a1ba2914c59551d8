package harness

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"
)

// Writer appends numbered records to a file, and syncs each one.
type Writer struct {
	t      testing.TB
	name   string
	synced atomic.Int64
	stop   atomic.Bool
	done   chan struct{}
	err    error         // set before done is closed
	stall  time.Duration // likewise: the longest that one record took
}

func record(i int64) []byte { return fmt.Appendf(nil, "%015d\n", i) }

// StartWriter starts a Writer on a new file in mount, and waits for its first records.
func StartWriter(t testing.TB, mount string) *Writer {
	t.Helper()
	w := &Writer{t: t, name: "records-" + rand.Text(), done: make(chan struct{})}
	file, err := os.Create(filepath.Join(mount, w.name))
	must(t, err)
	go func() {
		defer close(w.done)
		w.err = errors.Join(w.run(file), file.Close())
	}()
	t.Cleanup(func() { w.stop.Store(true) })
	w.Progress()
	return w
}

func (w *Writer) run(file *os.File) error {
	for ; !w.stop.Load(); time.Sleep(5 * time.Millisecond) {
		start := time.Now()
		if _, err := file.Write(record(w.synced.Load())); err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
		w.synced.Add(1)
		w.stall = max(w.stall, time.Since(start))
	}
	return nil
}

// Progress waits until some more records are synced.
func (w *Writer) Progress() {
	w.t.Helper()
	target := w.synced.Load() + 20
	Eventually(w.t, func() error {
		select {
		case <-w.done:
			w.t.Fatalf("the writer failed at record %d: %v", w.synced.Load(), w.err)
		default:
		}
		if synced := w.synced.Load(); synced < target {
			return fmt.Errorf("the writer is stuck at record %d", synced)
		}
		return nil
	})
}

// Finish requires that no call failed, and returns the longest that one record took.
func (w *Writer) Finish() time.Duration {
	w.t.Helper()
	w.Progress()
	w.stop.Store(true)
	<-w.done
	must(w.t, w.err)
	w.t.Logf("%d records synced; the longest took %v", w.synced.Load(), w.stall.Round(time.Millisecond))
	return w.stall
}

// Verify requires exactly the synced records on a mount.
func (w *Writer) Verify(mount string) {
	w.t.Helper()
	var want bytes.Buffer
	for i := range w.synced.Load() {
		want.Write(record(i))
	}
	WantContent(w.t, filepath.Join(mount, w.name), want.String())
}
