package torture

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// fenceScript leaves a request, named TARGET.PID, that holds the number of the process which wants the fence. It
// succeeds once the rig has killed the target and removed the request. So nodes die only where the rig expects it.
const fenceScript = `#!/bin/sh
cd "$(dirname "$0")" && echo $PPID >new.$$ && mv new.$$ "requests/$1.$$" || exit
while [ -e "requests/$1.$$" ]; do
	kill -0 $PPID || exit
	sleep 0.1
done
`

// A powerSwitch is the fence device of every node.
type powerSwitch struct {
	dir   string
	armed bool  // the segment's proof is fence
	off   []int // the nodes that it has killed, and that have yet to be restarted
	// No request made after protectedSince may be for one of the protected nodes.
	protected      []int
	protectedSince time.Time
}

func (r *rig) installSwitch() {
	r.power.dir = r.t.TempDir()
	r.must(os.Mkdir(filepath.Join(r.power.dir, "requests"), 0o700))
	r.must(os.WriteFile(filepath.Join(r.power.dir, "fence"), []byte(fenceScript), 0o700))
}

func (r *rig) setProof(proof string) {
	r.note("the proof is %s", proof)
	args := []string{"segment", "set", "default", "--proof", proof}
	r.power.armed = proof == "fence"
	if r.power.armed {
		// With exec, the script's parent is the node and not a shell.
		args = append(args, "--fence-command", fmt.Sprintf(`exec '%s/fence' "$1"`, r.power.dir))
	}
	if result := r.Run(0, args...); result.Code != 0 {
		r.t.Fatalf("setting the proof %s: %+v", proof, result)
	}
}

// protect makes it a failure to fence any of these nodes, from now until the next call.
func (r *rig) protect(nodes []int) { r.power.protected, r.power.protectedSince = nodes, time.Now() }

// obeyFences carries out the waiting requests, and reports whether there were any.
func (r *rig) obeyFences() bool {
	requests, err := filepath.Glob(filepath.Join(r.power.dir, "requests", "*"))
	r.must(err)
	for _, request := range requests {
		info, err := os.Stat(request)
		r.must(err)
		text, err := os.ReadFile(request)
		r.must(err)
		pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
		r.must(err)
		name, _, _ := strings.Cut(filepath.Base(request), ".")
		target := slices.IndexFunc(r.all(), func(i int) bool { return r.Name(i) == name })
		asker := slices.IndexFunc(r.all(), func(i int) bool { return r.Running(i) && r.Pid(i) == pid })
		// A machine that has gone off has taken its fence command with it.
		if asker >= 0 {
			r.note("%s fences %s", r.Name(asker), name)
			if slices.Contains(r.power.protected, target) && info.ModTime().After(r.power.protectedSince) {
				r.t.Fatalf("%s fenced %s, which a serving node could reach", r.Name(asker), name)
			}
			r.switchOff(target)
		} else if syscall.Kill(pid, 0) == nil {
			r.t.Fatalf("process %d, which is no node, wants %s fenced", pid, name)
		}
		r.must(os.Remove(request))
	}
	return len(requests) > 0
}

func (r *rig) switchOff(i int) {
	if !r.Running(i) {
		return
	}
	r.Kill(i)
	if r.round.workers[i] != nil {
		r.killWorker(i, true)
	}
	r.power.off = append(r.power.off, i)
	r.tally.fenced++
}

// restartFenced restarts the nodes that were switched off, and their workers if the others' are running.
func (r *rig) restartFenced() {
	for _, i := range r.power.off {
		r.note("restart %s after its fence", r.Name(i))
		r.Restart(i)
		if r.round.working {
			r.startWorker(i)
		}
	}
	r.power.off = nil
}

// sleep is how the rig waits while a fault is in force, since a node may be waiting for its fence command.
func (r *rig) sleep(d time.Duration) {
	const poll = 50 * time.Millisecond
	for end := time.Now().Add(d); ; time.Sleep(min(poll, time.Until(end))) {
		r.obeyFences()
		if !time.Now().Before(end) {
			return
		}
	}
}

// await sleeps until check succeeds, and takes it for a hang if that does not happen within limit.
func (r *rig) await(what string, limit time.Duration, check func() error) {
	r.t.Helper()
	for end := time.Now().Add(limit); ; r.sleep(100 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		} else if time.Now().After(end) {
			r.hung(fmt.Sprintf("%s: after %v, %v", what, limit, err))
		}
	}
}
