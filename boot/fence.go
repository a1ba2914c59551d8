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
	wantTime            = 2 * time.Second
	fenceRetry          = 2 * time.Second
	fenceRetryDoublings = 5
	fenceOutputBytes    = 512
)

// fences reports whether a peer is one to fence, if some node needs its ghost. That takes no pledge: it is true of any node that it
// cannot vote with its power off.
func (s *Service) fences(name string) bool { return s.view.settings.Proof == Fence && s.missed(name) }

// wantedOf returns the nodes that a peer of another segment is to fence for this node, since their ghosts can run
// only there.
func (s *Service) wantedOf(l *link) []string {
	if l.node.Segment == s.view.segment || s.self.stopped || slices.Contains(s.view.wanted, l.node.Name) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(s.view.wanted), func(name string) bool { return s.view.node(name).Segment != l.node.Segment })
}

// fence switches a node off within window, unless one of the witnesses gets an answer from it.
func (s *Service) fence(settings Settings, node Node, witnesses []string, window time.Duration) bool {
	ctx, endTurn := context.WithTimeout(s.ctx, window)
	defer endTurn()
	for witness, reply := range s.gather(ctx, witnesses, downProbeTimeout+probeTimeout, &request{Probe: node.Name}) {
		if reply.Answers {
			s.log.Warn("not fencing a node that does not answer here, since it answers another", "node", node.Name, "other", witness)
			return false
		}
	}
	s.log.Warn("fencing a node that does not answer", "node", node.Name)
	ctx, cancel := context.WithTimeout(ctx, settings.fenceTimeout())
	defer cancel()
	err := s.config.Fence(ctx, settings.FenceCommand, node)
	if err != nil && s.ctx.Err() == nil {
		s.log.Error("the fence command failed, and will be tried again; if the node is surely off, say so with `votefs node down`", "node", node.Name, "error", err)
	}
	return err == nil
}

var bareProgram = regexp.MustCompile(`^[\w./+-]+$`)

// runFence runs the operator's command through the shell. The node's name and address are $1 and $2
// and in the environment, and never part of the text that the shell parses.
func runFence(ctx context.Context, command string, node Node) error {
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
