// The proof by a fence, which stands in for the assumption of Voting with Ghosts, section 2, that a silent node is down.
//
// Invariant: the proof covers only incarnations that had begun before the command started. It needs no declared
// method, since it is true of any node that it cannot vote with its power off.

package boot

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	// wantTime is how long a request for a fence from another segment lasts.
	wantTime         = 2 * time.Second
	fenceOutputBytes = 512
)

// fencer decides when this node may switch a neighbour off, and does so. Service.mu guards it, except in fence.
type fencer struct {
	env
	cluster     *clusterState
	client      *rpcClient
	command     func(ctx context.Context, command string, node NodeInfo) error
	wantedUntil map[string]time.Duration // a node of another segment needs this peer fenced
}

// want notes that a node of another segment needs the ghosts of these peers.
func (f *fencer) want(names []string) {
	for _, name := range names {
		if f.cluster.peers[name] != nil {
			f.wantedUntil[name] = f.now() + wantTime
		}
	}
}

// wantedOf returns the nodes that a peer of another segment is to fence for this node, since their ghosts can run
// only there.
func (f *fencer) wantedOf(p *peer) []string {
	c := f.cluster
	if p.Segment == c.segment || c.stopped || slices.Contains(c.wanted, p.Name) {
		return nil
	}
	// While a neighbour that it needs too belongs to a side whose turn it is, this node may be about to be switched off.
	for _, name := range c.wanted {
		if n := c.peers[name]; n != nil && n.Segment == c.segment && c.fences(name) && !f.inTurn(n) {
			return nil
		}
	}
	return only(c.wanted, func(name string) bool { return c.node(name).Segment == p.Segment })
}

// needs reports whether some copy is waiting for a peer's ghost.
func (f *fencer) needs(name string) bool {
	return f.cluster.wants(name) || f.now() < f.wantedUntil[name]
}

// silentToAll reports whether none of the observers gets an answer from a node.
func (f *fencer) silentToAll(ctx context.Context, node NodeInfo, observers []string) bool {
	for observer, reply := range gather(ctx, f.client, observers, downProbeTimeout+probeTimeout, probeRequest{node.Name}) {
		if reply.Answers {
			f.log.Warn("not fencing a node that does not answer here, since it answers another", "node", node.Name, "other", observer)
			return false
		}
	}
	return true
}

// fence switches a node off within window, unless one of the observers gets an answer from it. Asking them takes long
// enough for a cut to heal, so due is asked afterwards.
func (f *fencer) fence(ctx context.Context, settings Settings, node NodeInfo, observers []string, window time.Duration, due func() bool) bool {
	turn, endTurn := context.WithTimeout(ctx, window)
	defer endTurn()
	if !f.silentToAll(turn, node, observers) || !due() {
		return false
	}
	f.log.Warn("fencing a node that does not answer", "node", node.Name)
	limited, cancel := context.WithTimeout(turn, settings.fenceTimeout())
	defer cancel()
	err := f.command(limited, settings.FenceCommand, node)
	if err != nil && ctx.Err() == nil {
		f.log.Error("the fence command failed, and will be tried again; if the node is surely off, say so with `votefs node down`", "node", node.Name, "error", err)
	}
	return err == nil
}

var bareProgram = regexp.MustCompile(`^[\w./+-]+$`)

// runFence runs the operator's command through the shell. The node's name and address are $1 and $2
// and in the environment, and never part of the text that the shell parses.
func runFence(ctx context.Context, command string, node NodeInfo) error {
	if bareProgram.MatchString(command) {
		command += ` "$@"`
	}
	host, _, _ := net.SplitHostPort(node.Address)
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", command, "votefs-fence", node.Name, node.Address)
	cmd.Env = append(os.Environ(), "VOTEFS_FENCE_NODE="+node.Name, "VOTEFS_FENCE_ADDRESS="+node.Address, "VOTEFS_FENCE_HOST="+host)
	cmd.Dir = "/" // our own directory may be in a mount that is waiting for this very command
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = tick // a child that it left behind may hold its output open
	var output tail
	cmd.Stdout, cmd.Stderr = &output, &output
	err := cmd.Run()
	switch {
	case cmd.ProcessState != nil && cmd.ProcessState.Success():
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("it was killed for taking too long: %w", ctx.Err())
	case len(output) > 0:
		return fmt.Errorf("%w: %s", err, strings.TrimSpace(string(output)))
	}
	return err
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-fenceOutputBytes):]
	return len(p), nil
}
