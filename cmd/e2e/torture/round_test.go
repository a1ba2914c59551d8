package torture

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
)

// A round is a run of workers in a directory of its own, which is checked at the end.
type round struct {
	workload.History
	number   int
	journals []string
	workers  map[int]*worker // by node
	working  bool            // the workers have been started, and not yet stopped
	outages  []outage
	breaks   []int // of each node's session, before the round
}

// An outage is a time during which some fault was in force.
type outage struct{ from, to time.Duration }

// Workers are processes, so that the rig never has a file open on a mount that it is about to pause.
type worker struct {
	name string
	jobs []*exec.Cmd // each leads a process group
}

func (r *rig) dir(node, round int) string {
	return filepath.Join(r.Mount(node), fmt.Sprint("round-", round))
}

// beginRound starts the workers, and returns once they are under way.
func (r *rig) beginRound() {
	for _, path := range r.round.journals {
		r.must(os.Remove(path))
	}
	r.round = round{number: r.round.number + 1, workers: map[int]*worker{}, working: true, breaks: r.breaks()}
	r.note("round %d", r.round.number)
	r.within("preparing the round", func() error { return workload.Prepare(r.dir(0, r.round.number)) })
	for i := range r.Size() {
		r.startWorker(i)
	}
	harness.Eventually(r.t, func() error { return workload.Started(r.round.journals) })
}

func (r *rig) startWorker(i int) {
	name := fmt.Sprintf("%s%d-%d", r.Name(i), r.round.number, len(r.round.journals))
	journal := filepath.Join(r.evidence, "history-"+name+".jsonl")
	r.must(os.WriteFile(journal, nil, 0o600))
	w := &worker{name: name}
	r.round.journals, r.round.workers[i] = append(r.round.journals, journal), w
	for _, job := range workload.Jobs {
		config, err := json.Marshal(workload.Worker{
			Name: name, Job: job, Node: i, Dir: r.dir(i, r.round.number), Journal: journal, Local: r.evidence, Seed: *seed, Pace: r.pace,
		})
		r.must(err)
		cmd := exec.Command("/proc/self/exe", workerCommand, string(config))
		cmd.Stderr = os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
		r.must(cmd.Start())
		w.jobs = append(w.jobs, cmd)
	}
}

// kill includes the programs that the worker has started.
func (w *worker) kill() (err error) {
	for _, job := range w.jobs {
		err = errors.Join(err, syscall.Kill(-job.Process.Pid, syscall.SIGKILL))
	}
	return err
}

func (r *rig) restart(i int) {
	r.Restart(i)
	r.startWorker(i)
}

// killWorker ends the worker of a node that has ended, along with its sqlite3 and git.
func (r *rig) killWorker(i int, crashed bool) {
	w := r.round.workers[i]
	delete(r.round.workers, i)
	if crashed {
		r.round.Crashed = append(r.round.Crashed, w.name)
	}
	r.must(w.kill())
	r.within("killing worker "+w.name, func() error {
		for _, job := range w.jobs {
			if err := job.Wait(); job.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
				return errors.Join(errors.New("it had ended by itself"), err)
			}
		}
		return nil
	})
}

// stopWorkers lets the workers finish the calls that they are in.
func (r *rig) stopWorkers() {
	r.round.working = false
	for _, w := range r.round.workers {
		for _, job := range w.jobs {
			r.must(job.Process.Signal(syscall.SIGTERM))
		}
	}
	for i, w := range r.round.workers {
		r.within("stopping worker "+w.name, func() error {
			for _, job := range w.jobs {
				// One that has only just started does not handle the signal yet.
				if err := job.Wait(); err != nil && job.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGTERM {
					return err
				}
			}
			return nil
		})
		delete(r.round.workers, i)
	}
}

// killAll kills nodes as nearly at once as it can. Their workers are left to the caller.
func (r *rig) killAll(victims []int) {
	for _, i := range victims {
		if r.Running(i) {
			r.Signal(i, syscall.SIGKILL)
		}
	}
	for _, i := range victims {
		r.Kill(i)
	}
}
