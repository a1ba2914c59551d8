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
	fenceTimeout = 30 * time.Second
	// fenceStagger is the head start that each rank has on the next, since across a cut link both sides
	// want to fence.
	fenceStagger = 1500 * time.Millisecond
	// outnumberedDelay is the head start of the larger side.
	outnumberedDelay = 10 * time.Second
	// strangerDelay gives a node that started with this one the time to boot.
	strangerDelay       = 10 * time.Second
	fenceRetry          = 2 * time.Second
	fenceRetryDoublings = 5
	fenceOutputBytes    = 512
)

// fences reports whether a peer is one to fence. That takes no pledge: it is true of any node that it
// cannot vote with its power off.
func (s *Service) fences(name string) bool { return s.view.settings.Proof == Fence && s.missed(name) }

func (s *Service) fenceDue(l *link) bool {
	if !s.fences(l.node.Name) {
		return false
	}
	neighbours := s.view.neighbours()
	seniors := neighbours[:max(0, slices.Index(neighbours, s.config.Node))]
	delay := fenceStagger * time.Duration(count(seniors, func(name string) bool { return name == l.node.Name || s.lives(name) }))
	if 2*count(neighbours, s.lives) < count(neighbours, func(name string) bool { return !s.table.records[name].dead() }) {
		delay += outnumberedDelay
	}
	if !l.met {
		// This node may itself have been fenced, and have booted behind the same cut. Unless most of the
		// cluster is on its side, it must not shoot back.
		if !most(s.view.all(), func(name string) bool { return s.view.up[name] }) {
			return false
		}
		delay += strangerDelay
	}
	return s.silence(l) >= suspectAfter+delay
}

func (s *Service) fence(command string, node Node) bool {
	s.log.Warn("fencing a node that does not answer", "node", node.Name)
	ctx, cancel := context.WithTimeout(s.ctx, fenceTimeout)
	defer cancel()
	err := s.config.Fence(ctx, command, node)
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
