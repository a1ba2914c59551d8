// Package demo runs a throwaway cluster of three nodes on loopback. They are
// real processes, so that the user can kill one and see what happens.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/store/base/wake"
)

const (
	startTimeout = time.Minute
	// restartDelay leaves time to look at the cluster without the killed node.
	restartDelay = 20 * time.Second
)

type demo struct {
	out     io.Writer
	binary  string
	scratch string   // holds the nodes' data and logs
	created []string // directories to remove, parents first
	nodes   []*node
}

// Run mounts the cluster under dir and says what to try. When ctx ends, it
// removes everything that it made.
func Run(ctx context.Context, dir string, out io.Writer) (err error) {
	d := &demo{out: out}
	d.binary, err = os.Executable()
	if err != nil {
		return err
	}
	d.scratch, err = os.MkdirTemp("", "votefs-demo-")
	if err != nil {
		return fmt.Errorf("no room for the demo's data (%w); set TMPDIR to a writable directory", err)
	}
	defer func() { err = errors.Join(err, d.cleanUp()) }()
	if err := d.start(ctx, dir); err != nil && ctx.Err() == nil {
		return err
	}
	if ctx.Err() == nil {
		d.suggest()
		d.supervise(ctx)
	}
	return nil
}

func (d *demo) start(ctx context.Context, dir string) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	var token string
	for _, name := range []string{"a", "b", "c"} {
		n := &node{name: name, binary: d.binary, data: filepath.Join(d.scratch, name), mount: filepath.Join(dir, name)}
		if err := d.makeDir(n.mount); err != nil {
			return fmt.Errorf("cannot make the mount point (%w); give a directory that you can write to", err)
		}
		d.nodes = append(d.nodes, n)
		var err error
		token, err = n.start(ctx, token)
		if err != nil {
			return err
		}
	}
	_, err := admin.Client{DataDir: d.nodes[2].data}.Wait(ctx, admin.Healthy)
	if err != nil {
		return fmt.Errorf("the three nodes started, but were not healthy within %v: %w", startTimeout, err)
	}
	return nil
}

func (d *demo) makeDir(dir string) error {
	err := os.Mkdir(dir, 0o755)
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		if err = d.makeDir(parent); err == nil {
			err = os.Mkdir(dir, 0o755)
		}
	}
	if err == nil {
		d.created = append(d.created, dir)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

func (d *demo) suggest() {
	a, b, c := d.nodes[0], d.nodes[1], d.nodes[2]
	d.printf(`Three nodes are running, and show the same files at %[1]s, %[2]s and %[3]s.
In another terminal, from this directory, try:

    echo hello > %[1]s/greeting
    cat %[2]s/greeting
    %[4]s votes %[2]s/greeting --data %[5]s

Then crash node a, and carry on without it:

    kill -9 %[6]d
    echo again >> %[2]s/greeting
    cat %[3]s/greeting
    %[4]s status --data %[5]s

A killed node is restarted after %[7]v, and catches up by itself. Calls on its own mount wait for that.
Ctrl-C stops the demo and deletes its files.
`, quote(a.mount), quote(b.mount), quote(c.mount), quote(d.command()), quote(b.data), a.process.Pid, restartDelay)
}

// command is a short way to run this binary, which `go run` hides in a cache.
func (d *demo) command() string {
	if found, _ := exec.LookPath("votefs"); found == d.binary {
		return "votefs"
	}
	if link := filepath.Join(d.scratch, "votefs"); len(link) < len(d.binary) && os.Symlink(d.binary, link) == nil {
		return link
	}
	return d.binary
}

// supervise restarts nodes that end, until ctx does.
func (d *demo) supervise(ctx context.Context) {
	due := map[*node]time.Time{}
	for wake.Sleep(ctx, 250*time.Millisecond) {
		for _, n := range d.nodes {
			switch at, noticed := due[n]; {
			case n.running():
			case !noticed:
				due[n] = time.Now().Add(restartDelay)
				d.printf("Node %s is down, and restarts in %v.\n", n.name, restartDelay)
			case time.Now().After(at):
				delete(due, n)
				d.restart(ctx, n)
			}
		}
	}
}

func (d *demo) restart(ctx context.Context, n *node) {
	if _, err := n.start(ctx, ""); err == nil {
		d.printf("Node %s is back, as process %d.\n", n.name, n.process.Pid)
	} else if ctx.Err() == nil {
		d.printf("Node %s did not restart: %v\n", n.name, err)
	}
}

// cleanUp kills the nodes outright, since their data is about to be deleted.
func (d *demo) cleanUp() error {
	var errs []error
	for _, n := range d.nodes {
		n.kill()
	}
	for _, n := range d.nodes {
		errs = append(errs, n.reap())
	}
	for _, dir := range slices.Backward(d.created) {
		_ = os.Remove(dir) // it stays if the user put something in it
	}
	return errors.Join(append(errs, os.RemoveAll(d.scratch))...)
}

func (d *demo) printf(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format, args...) }

var shellSafe = regexp.MustCompile(`^[\w./-]+$`)

func quote(word string) string {
	if shellSafe.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
