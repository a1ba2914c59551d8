package workload

import (
	"cmp"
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

// A Job is the workloads that share a process. A process that loses a lock may change nothing for a while, and nor may
// its children, so workloads that are to go on regardless must not share one.
type Job string

const (
	files    Job = "files"
	programs Job = "programs"
	trees    Job = "trees"
)

// MaxNodes bounds Worker.Node.
const MaxNodes = 9

// Jobs lists them all.
var Jobs = []Job{files, programs, trees}

// Worker runs a job on one mount, for at most one run of its node.
type Worker struct {
	Name    string // the same for all jobs of that run
	Job     Job
	Node    int
	Dir     string // made by Prepare, as this node's mount shows it
	Journal string // an existing file on a local disk
	Local   string // a directory on a local disk, which all workers share
	Seed    uint64
	Pace    time.Duration // the mean rest between two operations of a workload
}

type worker struct {
	Worker
	journal  *os.File
	database *os.File // never read, and left open until the process ends
	ops      atomic.Int64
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
				err = w.respectSolo(ctx, func() error { return work(random) })
			}
			return err
		})
	}
	switch w.Job {
	case files:
		repeat("registers", w.Pace/2, w.useRegister)
		repeat("appends", w.Pace, w.useLog)
	case programs:
		repeat("sqlite", 4*w.Pace, w.useDatabase)
		repeat("git", 8*max(w.Pace, minGitPace), w.useRepository)
	case trees:
		g := &gardener{worker: w}
		defer g.abandon()
		repeat("tree", w.Pace, g.work)
	}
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
	op.ID, op.Worker, op.Node, op.Call = fmt.Sprintf("%s.%c%d", w.Name, w.Job[0], w.ops.Add(1)), w.Name, w.Node, Now()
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

// excused reports whether a lost quorum or a dead node explains err. Any failure of sqlite3 or git passes, since they
// call their files malformed when a read gives EIO.
func excused(err error) bool {
	var exit *exec.ExitError
	var errno syscall.Errno
	return errors.As(err, &exit) || errors.As(err, &errno) &&
		slices.Contains([]syscall.Errno{syscall.EIO, syscall.EROFS, syscall.ENOTCONN, syscall.ECONNABORTED}, errno)
}

// blame returns the failure of a sync, if that explains err: a name is missing once its making has been diverted.
func blame(file *os.File, err error) error {
	if err == nil || excused(err) {
		return err
	}
	return cmp.Or(file.Sync(), err)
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
			return blame(file, err)
		}
	}
	return file.Sync()
}
