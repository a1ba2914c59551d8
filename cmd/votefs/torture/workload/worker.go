package workload

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

// Worker runs every workload on one mount, for at most one run of its node.
type Worker struct {
	Name    string
	Node    int
	Dir     string // made by Prepare, as this node's mount shows it
	Journal string // an existing file on a local disk
	Seed    uint64
	Pace    time.Duration // the mean rest between two operations of a workload
}

type worker struct {
	Worker
	journal *os.File
	ops     atomic.Int64
}

// Run works until ctx ends. It changes the working directory, so that it keeps to the mount that it began on and
// never writes in the directory that an unmount uncovers. It therefore needs a process of its own.
func (config Worker) Run(ctx context.Context) error {
	journal, err := os.OpenFile(config.Journal, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	defer journal.Close()
	w := &worker{Worker: config, journal: journal}
	for os.Chdir(w.Dir) != nil {
		if !rest(ctx, 100*time.Millisecond) {
			return nil
		}
	}
	var group errgroup.Group
	repeat := func(name string, pace time.Duration, work func(*rand.Rand) error) {
		random := rand.New(source(fmt.Sprint(w.Seed, w.Name, name)))
		group.Go(func() (err error) {
			for err == nil && rest(ctx, time.Duration(random.Int64N(int64(2*pace)))) {
				err = work(random)
			}
			return err
		})
	}
	repeat("registers", w.Pace/2, w.useRegister)
	repeat("appends", w.Pace, w.useLog)
	repeat("sqlite", 4*w.Pace, w.useDatabase)
	repeat("tree", w.Pace, (&gardener{worker: w}).work)
	return group.Wait()
}

func rest(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

// record journals op before and after running it. Its own error is the journal's.
func (w *worker) record(op *Op, run func() error) error {
	op.ID, op.Worker, op.Node, op.Call = fmt.Sprintf("%s.%d", w.Name, w.ops.Add(1)), w.Name, w.Node, Now()
	if err := json.NewEncoder(w.journal).Encode(op); err != nil {
		return err
	}
	err := run()
	op.Return = Now()
	if err != nil {
		op.Err, op.Wrong = err.Error(), !excused(err)
	}
	return json.NewEncoder(w.journal).Encode(op)
}

// excused reports whether a lost quorum or a dead node explains err. Any failure of sqlite3 passes, since it calls a
// database malformed when a read gives EIO.
func excused(err error) bool {
	var exit *exec.ExitError
	var errno syscall.Errno
	return errors.As(err, &exit) || errors.As(err, &errno) &&
		slices.Contains([]syscall.Errno{syscall.EIO, syscall.EROFS, syscall.ENOTCONN, syscall.ECONNABORTED}, errno)
}

// writeSynced writes data and runs then before it syncs. The file stays open throughout, since it is through open
// descriptors that a writer learns that its changes were diverted.
func writeSynced(path string, flags int, data []byte, then func() error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Write(data); err != nil {
		return err
	}
	if then != nil {
		if err := then(); err != nil {
			return err
		}
	}
	return file.Sync()
}
