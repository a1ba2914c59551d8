package fusefs

import (
	"fmt"
	"os"
	"strings"

	"votefs/fs/schema"
)

// maxDepth ends a walk up names that other mounts' renames have made circular.
const maxDepth = 2048

// ListedLock is an advisory lock on a mount, or a request that waits for one.
type ListedLock struct {
	Ino                       uint64
	Path                      string // from the mount's root, as this kernel last saw it; empty if that is not known
	Start, End                uint64
	Flock, Exclusive, Waiting bool
	Pid                       uint32
	Command                   string
}

// Locks lists the mount's locks. It never waits for the cluster.
func (m *Mounted) Locks() (locks []ListedLock) {
	h := m.handler
	add := func(w schema.Wait, waiting bool) {
		command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", w.Pid)) // it may have exited
		locks = append(locks, ListedLock{
			Ino: w.Ino, Path: h.pathOf(w.Ino), Start: w.Start, End: w.End, Flock: w.Flock, Exclusive: w.Kind == schema.Exclusive,
			Waiting: waiting, Pid: w.Pid, Command: strings.TrimSuffix(string(command), "\n"),
		})
	}
	for _, t := range h.router.Trees() {
		for _, held := range t.Held() {
			add(held, false)
		}
	}
	h.waiting.Range(func(_, value any) bool {
		w, _ := value.(schema.Wait)
		add(w, true)
		return true
	})
	return locks
}

func (h *handler) pathOf(ino uint64) (path string) {
	for range maxDepth {
		if ino == h.root {
			return path
		}
		key := h.router.NameOf(ino)
		if key == "" {
			break
		}
		path, ino = "/"+schema.Name(key)+path, schema.Inode(key)
	}
	return ""
}
