package fusefs

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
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

	mu       sync.Mutex
	creators map[uint32][2]uint32
	forgotAt time.Time
}

// parentage returns a thread's process and that process's parent.
func parentage(thread uint32) (process, parent uint32, alive bool) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	if err != nil {
		return thread, 0, false
	}
	for line := range strings.Lines(string(status)) {
		name, text, _ := strings.Cut(line, ":")
		number, _ := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
		switch name {
		case "Tgid":
			process = uint32(number)
		case "PPid":
			return process, uint32(number), true
		}
	}
	return thread, 0, false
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
