package torture

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
	"votefs/store/record"
)

// An episode is a few faults that overlap, and are then all undone.
type episode struct {
	*rig
	random   *rand.Rand
	protocol record.Protocol // for a change of the rules
	order    []int           // the nodes, in the order in which they fall victim
	taken    []int           // those that are down or paused
	healthy  bool            // nothing has been done since the cluster was
	tables   int
}

// An undo ends a fault, and reports whether it had any effect.
type undo func() bool

type fault struct {
	name string
	make func(*episode) undo
}

const ruleChange = "rule change"

var faults = []fault{
	{"kill", func(e *episode) undo { return e.kill(1) }},
	{"kill of several", func(e *episode) undo { return e.kill(2 + e.random.IntN(e.Size()-1)) }},
	{"clean stop", (*episode).stop},
	{"restart in place", func(e *episode) undo { return e.replace("restart", e.Reload) }},
	{"crash and takeover", func(e *episode) undo { return e.replace("crash and take over", e.takeOver) }},
	{"pause", (*episode).pause},
	{"partition", (*episode).partition},
	{"one-way partition", (*episode).oneWay},
	{"bridged partition", (*episode).bridge},
	{"packet loss", (*episode).lose},
	{ruleChange, (*episode).changeRules},
}

// spare returns the nodes that run, in order.
func (e *episode) spare() []int {
	return slices.DeleteFunc(slices.Clone(e.order), func(i int) bool { return slices.Contains(e.taken, i) || slices.Contains(e.power.off, i) })
}

// take returns up to n nodes that run, and an undo that revives them.
func (e *episode) take(what string, n int, revive func(i int)) ([]int, undo) {
	victims := e.spare()
	victims = victims[:min(n, len(victims))]
	for _, i := range victims {
		if !e.Running(i) {
			e.t.Fatalf("node %s has died by itself", e.Name(i))
		}
	}
	e.note("%s %s", what, e.names(victims))
	e.taken = append(e.taken, victims...)
	return victims, func() bool {
		for _, i := range victims {
			revive(i)
		}
		return len(victims) > 0
	}
}

func (e *episode) kill(n int) undo {
	victims, undo := e.take("kill", n, e.restart)
	e.killAll(victims)
	for _, i := range victims {
		e.killWorker(i, true)
	}
	return undo
}

// stop must lose nothing in a healthy cluster. In any other the node may be unable to flush, and is killed as it tries.
func (e *episode) stop() undo {
	victims, undo := e.take("stop", 1, e.restart)
	for _, i := range victims {
		if e.healthy {
			e.Stop(i)
		} else {
			e.Signal(i, syscall.SIGTERM)
			for limit := time.Now().Add(3 * time.Second); e.Running(i) && time.Now().Before(limit); {
				time.Sleep(20 * time.Millisecond)
			}
			e.Kill(i)
		}
		e.killWorker(i, !e.healthy)
	}
	return undo
}

// replace puts a new process in the place of a node's, under its worker.
func (e *episode) replace(what string, how func(i int)) undo {
	if *commit != "" {
		return e.kill(1) // its mounts may not outlive it
	}
	victims, undo := e.take(what, 1, func(int) {})
	for _, i := range victims {
		how(i)
	}
	e.taken = e.taken[:len(e.taken)-len(victims)]
	return undo
}

func (e *episode) takeOver(i int) {
	e.round.Crashed = append(e.round.Crashed, e.round.workers[i].name)
	e.Crash(i, syscall.SIGKILL)()
}

func (e *episode) pause() undo {
	from := workload.Now()
	victims, undo := e.take("pause", 1, func(i int) {
		e.round.Pauses = append(e.round.Pauses, workload.Pause{Node: i, From: from, To: workload.Now()})
		if !slices.Contains(e.power.off, i) {
			e.Signal(i, syscall.SIGCONT)
		}
	})
	for _, i := range victims {
		e.Signal(i, syscall.SIGSTOP)
	}
	return undo
}

// sides splits the nodes into at most half, which has the first victim, and the rest.
func (e *episode) sides() (few, rest []int) {
	n := 1 + e.random.IntN(e.Size()/2)
	return e.order[:n], e.order[n:]
}

func (e *episode) partition() undo {
	few, rest := e.sides()
	return e.drop(100, flow{few, rest}, flow{rest, few})
}

func (e *episode) oneWay() undo {
	few, rest := e.sides()
	return e.drop(100, []flow{{few, rest}, {rest, few}}[e.random.IntN(2)])
}

// bridge leaves one node that reaches both sides.
func (e *episode) bridge() undo {
	few, rest := e.sides()
	return e.drop(100, flow{few, rest[1:]}, flow{rest[1:], few})
}

func (e *episode) lose() undo { return e.drop(5+e.random.IntN(35), flow{e.order, e.order}) }

type flow struct{ from, to []int }

var droppedSome = regexp.MustCompile(`counter packets [1-9]`)

// drop silently drops a share of the packets of some flows, as they arrive.
func (e *episode) drop(percent int, flows ...flow) undo {
	e.tables++
	table := fmt.Sprint("ip fault", e.tables)
	nft := func(i int, script string) string {
		return e.run("nsenter", "--net=/run/netns/"+e.Namespace(i), "nft", script)
	}
	var receivers []int
	for _, f := range flows {
		e.note("drop %d%% from %s to %s", percent, e.names(f.from), e.names(f.to))
		var senders []string
		for _, i := range f.from {
			host, _, err := net.SplitHostPort(e.Address(i))
			e.must(err)
			senders = append(senders, host)
		}
		for _, i := range f.to {
			nft(i, fmt.Sprintf(`add table %s; add chain %[1]s in { type filter hook input priority 0; };
				add rule %[1]s in iifname != lo ip saddr { %s } numgen random mod 100 <= %d counter drop`, table, strings.Join(senders, ", "), percent-1))
		}
		receivers = append(receivers, f.to...)
	}
	return func() (dropped bool) {
		for _, i := range receivers {
			dropped = droppedSome.MatchString(nft(i, "list table "+table)) || dropped
			nft(i, "delete table "+table)
		}
		return dropped
	}
}

// changeRules runs beside the other faults, which may well make it fail. Its undo waits for it, and so must come last.
func (e *episode) changeRules() undo {
	spare := e.spare()
	if len(spare) == 0 {
		return func() bool { return false }
	}
	i, line := spare[len(spare)-1], e.anyRules(e.random, e.protocol)
	e.note("on %s: %s", e.Name(i), line)
	command := harness.StartBackground(e.t, slices.Concat([]string{harness.Binary(e.t)}, strings.Fields(line), []string{"--data", e.Data(i)})...)
	return func() bool {
		e.await(line, workload.HangTimeout, func() error {
			if !command.Ended(0) {
				return errors.New("it has not ended")
			}
			return nil
		})
		e.note("%s", strings.TrimSpace(command.Output()))
		return command.Err() == nil
	}
}
