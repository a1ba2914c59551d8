package demo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/fs/fusefs/device"
)

// node is one `votefs serve` child.
type node struct {
	name, binary, data, mount string

	process *os.Process
	exited  chan struct{}
}

// start runs the node and, once it has mounted, returns a token for the next.
// Without a token it founds a cluster, or restarts if it has one.
func (n *node) start(ctx context.Context, token string) (next string, err error) {
	log, err := os.Create(n.logPath())
	if err != nil {
		return "", err
	}
	defer func() { _ = log.Close() }()
	cmd := exec.Command(n.binary, "serve", "--data", n.data, "--name", n.name, "--listen", "127.0.0.1:0", "--mount", n.mount)
	if token == "" {
		cmd.Args = append(cmd.Args, "--init")
	}
	cmd.Env = append(slices.DeleteFunc(os.Environ(), isSetting), "VOTEFS_TOKEN="+token) // other users can read arguments
	cmd.Stderr = log
	// Ctrl-C reaches the demo alone. If the demo is killed, the nodes unmount.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	if err := cmd.Start(); err != nil {
		return "", err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	exited := make(chan struct{})
	n.process, n.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
		cancel()
	}()
	for {
		next, err = admin.GetToken.Call(ctx, admin.Client{DataDir: n.data}, startTimeout)
		if !n.running() {
			return "", n.lastWords()
		}
		if !errors.Is(err, admin.ErrNoNode) || ctx.Err() != nil {
			return next, err
		}
	}
}

// isSetting picks the variables that are meant for this machine's real node.
func isSetting(variable string) bool {
	return strings.HasPrefix(variable, "VOTEFS_") || strings.HasPrefix(variable, "NOTIFY_SOCKET=")
}

func (n *node) logPath() string { return n.data + ".log" }

// lastWords is the error with which the node exited.
func (n *node) lastWords() error {
	log, _ := os.ReadFile(n.logPath())
	for line := range strings.Lines(string(log)) {
		if text, ok := strings.CutPrefix(line, "votefs: "); ok {
			return errors.New(strings.TrimSpace(text))
		}
	}
	return fmt.Errorf("node %s crashed: %s", n.name, log)
}

func (n *node) running() bool {
	select {
	case <-n.exited:
		return false
	default:
		return n.process != nil
	}
}

func (n *node) kill() {
	if n.process != nil {
		_ = n.process.Kill()
	}
}

// reap waits for the killed node and detaches the mount that it leaves. A
// live mount there is someone else's, such as another demo's.
func (n *node) reap() error {
	if n.process == nil {
		return nil
	}
	select {
	case <-n.exited:
	case <-time.After(5 * time.Second):
	}
	device.EndWaiting(n.mount)
	// statfs, unlike stat, is never answered from the kernel's cache.
	if err := syscall.Statfs(n.mount, new(syscall.Statfs_t)); !errors.Is(err, syscall.ENOTCONN) && !errors.Is(err, syscall.ECONNABORTED) {
		return nil
	}
	if syscall.Unmount(n.mount, syscall.MNT_DETACH) == nil {
		return nil
	}
	if out, err := exec.Command("fusermount3", "-u", "-z", "--", n.mount).CombinedOutput(); err != nil {
		return fmt.Errorf("cannot unmount %s (%w: %s); use umount -l", n.mount, err, strings.TrimSpace(string(out)))
	}
	return nil
}
