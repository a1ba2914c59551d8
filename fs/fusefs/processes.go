package fusefs

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// creatorTime is how long an answer of Creator is reused. Programs make thousands of files a second.
	creatorTime = time.Second
	// maxLineage ends a walk that reused numbers have made circular.
	maxLineage = 256
)

var shells = []string{"sh", "bash", "dash", "ash", "ksh", "mksh", "zsh", "fish", "csh", "tcsh", "busybox"}

// processes implements posix.Processes from /proc.
type processes struct {
	device uint32 // the mount's minor number

	mu       sync.Mutex // guards the rest, and is not held while /proc is read
	creators map[uint32][2]uint32
	forgotAt time.Time
}

// procStatus is the text of a thread's status file.
type procStatus string

func statusOf(thread uint32) (procStatus, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	return procStatus(text), err
}

func (s procStatus) field(name string) string {
	_, rest, _ := strings.Cut(string(s), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\n")
	return strings.TrimSpace(value)
}

// number returns 0 for a field that is missing.
func (s procStatus) number(name string, base int) uint64 {
	n, _ := strconv.ParseUint(s.field(name), base, 64)
	return n
}

// parentage returns a thread's process and that process's parent.
func parentage(thread uint32) (process, parent uint32, alive bool) {
	status, err := statusOf(thread)
	if err != nil {
		return thread, 0, false
	}
	return uint32(status.number("Tgid", 10)), uint32(status.number("PPid", 10)), true
}

// harmless is the set of signals that do not end a process which has no handler for them.
const harmless = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGCONT-1) | 1<<(syscall.SIGURG-1) | 1<<(syscall.SIGWINCH-1) |
	1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) | 1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)

// dying reports whether a thread has a fatal signal pending. The kernel marks most of those as SIGKILL, but not one
// that dumps core, nor one that comes while another is pending.
func dying(thread uint32) (bool, error) {
	status, err := statusOf(thread)
	pending := status.number("SigPnd", 16) | status.number("ShdPnd", 16)
	survived := harmless | status.number("SigBlk", 16) | status.number("SigIgn", 16) | status.number("SigCgt", 16)
	return pending&^survived != 0, err
}

// Lineage implements posix.Processes.
func (*processes) Lineage(thread uint32) (lineage []uint32) {
	for len(lineage) < maxLineage {
		process, parent, alive := parentage(thread)
		if !alive {
			break
		}
		lineage, thread = append(lineage, process), parent
	}
	return lineage
}

// Using implements posix.Processes.
func (p *processes) Using(ino uint64) (users []uint32) {
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is well formed
	for _, path := range descriptors {
		// Asking for no attribute keeps the kernel from calling any filesystem's server, such as this one.
		var st unix.Statx_t
		if unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, 0, &st) != nil || st.Dev_major != 0 || st.Dev_minor != p.device || st.Ino != ino {
			continue
		}
		if pid, err := strconv.ParseUint(strings.Split(path, "/")[2], 10, 32); err == nil {
			users = append(users, uint32(pid))
		}
	}
	return users
}

// Creator implements posix.Processes.
func (p *processes) Creator(thread uint32) (process, shell uint32) {
	p.mu.Lock()
	if time.Since(p.forgotAt) > creatorTime {
		p.creators, p.forgotAt = map[uint32][2]uint32{}, time.Now()
	}
	known, ok := p.creators[thread]
	p.mu.Unlock()
	if ok {
		return known[0], known[1]
	}
	process, shell, _ = parentage(thread)
	if !isShell(shell) {
		shell = process
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.creators[thread] = [2]uint32{process, shell}
	return process, shell
}

// isShell goes by the program that a process runs, since its name is that of the script.
func isShell(pid uint32) bool {
	program, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return err == nil && slices.Contains(shells, filepath.Base(strings.TrimSuffix(program, " (deleted)")))
}
