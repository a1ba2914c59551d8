package workload

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	// repositoryName is the work tree in which every worker commits, to one branch.
	repositoryName = "repository"
	// gitsName is a file on the local disk. Every git that a worker starts holds a shared lock on it until it ends.
	gitsName = "running-gits"
	// minGitPace keeps workers from spending all their time on finding the index locked.
	minGitPace = 50 * time.Millisecond
)

// gitLocks are the lock files that a commit makes.
var gitLocks = []string{"index.lock", "HEAD.lock", "refs/heads/main.lock"}

// git runs in the repository under dir. It inherits held, if that is not nil.
func git(dir string, held *os.File, args ...string) (string, error) {
	tree := filepath.Join(dir, repositoryName)
	cmd := exec.Command("git", append([]string{"-c", "core.fsync=all", "-c", "maintenance.auto=false", "-c", "gc.auto=0",
		"-c", "user.name=worker", "-c", "user.email=worker@example.com"}, args...)...)
	// Naming the repository keeps git from looking for another when its own cannot be read.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1", "GIT_DIR=" + tree + "/.git", "GIT_WORK_TREE=" + tree}
	if held != nil {
		cmd.ExtraFiles = []*os.File{held}
	}
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("git %s: %w: %s", args[0], err, out)
	}
	return string(out), nil
}

func prepareRepository(dir string) error {
	err := os.Mkdir(filepath.Join(dir, repositoryName), 0o755)
	if err == nil {
		_, err = git(dir, nil, "init", "--quiet", "--template=", "--initial-branch=main")
	}
	for node := range MaxNodes {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, repositoryName, trackedFile(node)), nil, 0o644))
	}
	if err == nil {
		_, err = git(dir, nil, "add", "--all")
	}
	if err == nil {
		_, err = git(dir, nil, "commit", "--quiet", "--allow-empty-message", "--message=")
	}
	return err
}

// trackedFile is the file that a node changes. It is tracked from the start, so that a commit is one command, and needs
// the index's lock only once.
func trackedFile(node int) string { return fmt.Sprint("node-", node) }

func (w *worker) useRepository(*rand.Rand) error {
	gits, err := os.OpenFile(filepath.Join(w.Local, gitsName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer gits.Close()
	if syscall.Flock(int(gits.Fd()), syscall.LOCK_SH|syscall.LOCK_NB) != nil {
		return nil // another worker is removing stale locks
	}
	op := Op{Kind: commit}
	if err := w.record(&op, func() error { return w.commitFile(op.ID, gits) }); err != nil {
		return err
	}
	// Like an operator, it removes git's lock files only when no git runs on any node.
	if strings.Contains(op.Err, ".lock': File exists") && syscall.Flock(int(gits.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) == nil {
		return w.record(&Op{Kind: unlock}, func() error { return removeGitLocks(".") })
	}
	return nil
}

// commitFile succeeds only if the commit is safe. Git does not sync the rename that moves a branch, and a sync through
// a new descriptor does not report an earlier diversion. So it syncs, and then looks whether the commit is there.
func (w *worker) commitFile(id string, held *os.File) error {
	file := filepath.Join(repositoryName, trackedFile(w.Node))
	if err := os.WriteFile(file, line(id, anySize(id)), 0o644); err != nil {
		return err
	}
	if _, err := git(w.Dir, held, "commit", "--quiet", "--message", id, "--include", ":/"+trackedFile(w.Node)); err != nil {
		return err
	}
	if err := syncDir(repositoryName); err != nil {
		return err
	}
	subjects, err := git(w.Dir, held, "log", "--format=%s", "--max-count=50")
	if err == nil && !strings.Contains("\n"+subjects, "\n"+id+"\n") {
		err = fmt.Errorf("the commit was diverted: %w", syscall.EIO)
	}
	return err
}

// removeGitLocks syncs, so that no removal is still pending when the next git starts.
func removeGitLocks(dir string) error {
	for _, name := range gitLocks {
		if err := os.Remove(filepath.Join(dir, repositoryName, ".git", name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return syncDir(dir)
}

// recoverRepository requires that nothing but stale lock files stands in the way of another commit.
func recoverRepository(dir string) error {
	err := removeGitLocks(dir)
	if err == nil {
		_, err = git(dir, nil, "commit", "--quiet", "--allow-empty", "--allow-empty-message", "--message=")
	}
	return err
}

func (h History) checkRepository(dir string) error {
	out, err := git(dir, nil, "fsck", "--strict", "--no-dangling", "--no-progress")
	if err != nil || out != "" {
		return errors.Join(fmt.Errorf("the repository is damaged: %s", out), err)
	}
	subjects, err := git(dir, nil, "log", "--format=%s", "main")
	if err != nil {
		return err
	}
	return checkEntries("the repository", strings.Fields(subjects), h.of(commit))
}
