package blobs

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Writing the value log through small pages takes a fault and a TLB flush for each, which costs more
// than all else that a copy does. So the newest file is kept in huge pages, where the kernel has them.

// mapping is where badger has mapped a file. It is empty if that could not be found.
type mapping struct{ start, length uintptr }

// logMappings returns, by file name, where the value log in dir is mapped.
func logMappings(dir string) map[string]mapping {
	dir, _ = filepath.EvalSymlinks(dir)
	dir, _ = filepath.Abs(dir)
	all, _ := os.ReadFile("/proc/self/maps")
	found := map[string]mapping{}
	for line := range strings.Lines(string(all)) {
		if _, name, ok := strings.Cut(strings.TrimSpace(line), " "+dir+"/"); ok && filepath.Ext(name) == ".vlog" {
			var start, end, offset uintptr
			var access string
			if _, err := fmt.Sscanf(line, "%x-%x %s %x", &start, &end, &access, &offset); err == nil && access == "rw-s" && offset == 0 {
				found[name] = mapping{start, end - start}
			}
		}
	}
	return found
}

func findMapping(path string) mapping { return logMappings(filepath.Dir(path))[filepath.Base(path)] }

// advise changes nothing in a mapped file, and a kernel is free to refuse it.
func (m mapping) advise(advice uintptr) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.start, m.length, advice)
}

// evict drops the file's clean pages from memory.
func (m mapping) evict(path string) {
	if f, err := os.Open(path); err == nil {
		m.advise(unix.MADV_DONTNEED)
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
		_ = f.Close()
	}
}

// A file that is filled faster than this is of a stream, which is not to push all else out of memory.
const streamBytesPerSecond = 32 << 20

// newestLog is the file that badger is writing. A sweep unmaps no file that has been the newest since
// the sweep last looked, so the addresses here cannot have come to mean other memory.
type newestLog struct {
	path  string
	since time.Time
	mapping
}

// tend is called before and after each write, with the newest file and the size at which it is full.
func (n *newestLog) tend(path string, bytes int64) {
	if path == n.path {
		// After a sync, the next write would split the huge page that it falls in.
		n.advise(unix.MADV_DONTNEED)
		return
	}
	if n.path != "" {
		old := findMapping(n.path)       // it has been remapped
		old.advise(unix.MADV_NOHUGEPAGE) // or reading a little would read a lot
		old.advise(unix.MADV_RANDOM)
		if float64(bytes) > streamBytesPerSecond*time.Since(n.since).Seconds() {
			old.evict(n.path)
		}
	}
	*n = newestLog{path, time.Now(), findMapping(path)}
	n.advise(unix.MADV_NORMAL)
	n.advise(unix.MADV_HUGEPAGE)
	n.length = min(n.length, uintptr(bytes)&^uintptr(os.Getpagesize()-1)) // the rest is unmapped when it is full
	n.evict(path)                                                         // badger has touched its start, and the kernel would go on reading ahead in small pages
}
