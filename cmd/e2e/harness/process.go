package harness

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"
)

const exitTimeout = 45 * time.Second

// process is one run of one node.
type process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error // how it ended; set before done is closed
}

func startProcess(argv []string, stdin io.Reader, logPath string) (*process, error) {
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }()
	p := &process{cmd: exec.Command(argv[0], argv[1:]...), done: make(chan struct{})}
	p.cmd.Env = Environ()
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = stdin, log, log
	// A test process that panics runs no cleanups.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	return p, nil
}

func (p *process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

func (p *process) wait(timeout time.Duration) (ended bool) {
	select {
	case <-p.done:
		return true
	case <-time.After(timeout):
		return false
	}
}

func (p *process) kill() { _ = p.cmd.Process.Kill() }

func (p *process) terminate() error {
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	if !p.wait(exitTimeout) {
		p.dumpGoroutines()
		return errors.New("it ignored SIGTERM")
	}
	return p.err
}

// dumpGoroutines ends the process, leaving its goroutines' stacks in its log.
func (p *process) dumpGoroutines() {
	_ = p.cmd.Process.Signal(syscall.SIGQUIT)
	p.wait(2 * time.Second)
}
