// Package reexec replaces this process with the binary now at its path, keeping its process id, arguments and
// environment, and goes back to the old binary if the new one cannot start.
package reexec

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// variable holds the number of a descriptor, from which the new process reads a letter.
	variable = "VOTEFS_HANDOVER"
	self     = "/proc/self/exe"
	// checkTimeout allows for a binary that must first be read from a slow disk.
	checkTimeout = 20 * time.Second
)

// A letter is what one process tells the next. Its JSON form never changes.
type letter[State any] struct {
	State    State
	Path     string
	Args     []string // as first given; a wrapper at Path may add its own each time
	Fallback int      // a descriptor of the old binary, or 0
	Failure  string
}

// Process is this process, which may have replaced another and been left a State by it.
type Process[State any] struct {
	// Inherited is nil if the process was started in the usual way.
	Inherited *State
	// Failure, if not empty, says that this is the old binary again, and why the new one could not start.
	Failure string

	path     string
	args     []string
	env      []string
	fallback *os.File
}

// Begin is to be called before anything changes the environment or starts a process.
func Begin[State any]() (*Process[State], error) {
	number := os.Getenv(variable)
	_ = os.Unsetenv(variable)
	p := &Process[State]{args: os.Args, env: os.Environ()}
	if number == "" {
		p.path = ownPath()
		return p, nil
	}
	var l letter[State]
	fd, err := strconv.Atoi(number)
	if err == nil {
		file := os.NewFile(uintptr(fd), variable)
		err = errors.Join(json.NewDecoder(file).Decode(&l), file.Close())
	}
	if err != nil {
		return nil, fmt.Errorf("%s is for votefs's own use, and names no handover (%w); unset it", variable, err)
	}
	p.Inherited, p.Failure, p.path, p.args = &l.State, l.Failure, l.Path, l.Args
	if l.Fallback != 0 {
		syscall.CloseOnExec(l.Fallback)
		p.fallback = os.NewFile(uintptr(l.Fallback), "the old binary")
	}
	_ = os.WriteFile("/proc/self/comm", []byte(filepath.Base(p.path)), 0) // after FallBack, ps would show a number
	return p, nil
}

// ownPath prefers the path by which the binary was started, since an upgrade may change a symbolic link in it.
func ownPath() string {
	if path, err := exec.LookPath(os.Args[0]); err == nil {
		named, err1 := os.Stat(path)
		running, err2 := os.Stat(self)
		if path, err := filepath.Abs(path); errors.Join(err, err1, err2) == nil && os.SameFile(named, running) {
			return path
		}
	}
	path, _ := os.Executable() // if this fails, so will Check
	return path
}

// Path returns where the binary is looked for.
func (p *Process[State]) Path() string { return p.path }

// Check runs the binary at Path with one more argument, and fails unless it prints want and nothing else.
func (p *Process[State]) Check(ctx context.Context, argument, want string) error {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, p.path, slices.Concat(p.args[1:2], []string{argument}, p.args[2:])...)
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = p.env, &stdout, &stderr, time.Second
	err := cmd.Run()
	switch complaint, _, _ := strings.Cut(strings.TrimSpace(stderr.String()), "\n"); {
	case ctx.Err() != nil:
		return fmt.Errorf("it gave no answer in %v", checkTimeout)
	case err != nil && complaint != "":
		return fmt.Errorf("%w: %.300q", err, complaint)
	case err == nil && stdout.String() != want:
		return fmt.Errorf("it answers %.80q, not %q", stdout.String(), want)
	}
	return err
}

// Replace runs the binary at Path or, if that fails, this one again. It returns only if neither can be run.
func (p *Process[State]) Replace(state State) error {
	old, _ := unix.Open(self, unix.O_PATH, 0)
	err := p.exec(p.path, letter[State]{State: state, Fallback: max(old, 0)})
	_ = unix.Close(old)
	return p.exec(self, letter[State]{State: state, Failure: err.Error()})
}

// FallBack runs the binary that this process has replaced. It returns if there is none, or after Settle.
func (p *Process[State]) FallBack(state State, cause error) error {
	if p.fallback == nil {
		return cause
	}
	path := fmt.Sprintf("/proc/self/fd/%d", p.fallback.Fd())
	return errors.Join(cause, p.exec(path, letter[State]{State: state, Failure: cause.Error()}))
}

// Settle lets go of the old binary.
func (p *Process[State]) Settle() {
	if p.fallback != nil {
		_ = p.fallback.Close()
		p.fallback = nil
	}
}

func (p *Process[State]) exec(path string, l letter[State]) error {
	l.Path, l.Args = p.path, p.args
	fd, err := unix.MemfdCreate("votefs-handover", 0)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), variable)
	defer file.Close()
	if err := json.NewEncoder(file).Encode(l); err != nil {
		return err
	}
	if _, err := file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	signal.Ignore(syscall.SIGHUP) // which lasts through the exec, until the new process is ready for another
	pprof.StopCPUProfile()        // its timer too would last, and kill the new process
	return syscall.Exec(path, p.args, append(slices.Clip(p.env), fmt.Sprint(variable, "=", fd)))
}
