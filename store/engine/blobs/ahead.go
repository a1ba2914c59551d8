package blobs

import (
	"sync"

	"golang.org/x/sys/unix"
)

// A file is opened anew for each read, so the kernel sees little of a reader's way. The store reads ahead itself.

const (
	// Reads that each fall within nearBytes of the last are a run. One of runReads is kept aheadBytes ahead of.
	nearBytes  = 1 << 20
	runReads   = 4
	aheadBytes = 4 << 20
	// The kernel may cut a longer request short.
	stepBytes = 128 << 10
)

// run is some reader's way through the value log, as a file's number and, in the low 32 bits, an offset.
type run struct {
	last, asked int64
	reads       int
}

// lookout follows the latest few runs.
type lookout struct {
	mu   sync.Mutex
	runs [8]run // the latest first
}

// plan returns what is worth asking the disk for, given a read in a file that ends at limit.
func (l *lookout) plan(start, end, limit int64) (from, to int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r, place := run{}, len(l.runs)-1
	for i, known := range l.runs {
		if max(start, known.last)-min(start, known.last) < nearBytes {
			r, place = known, i
			break
		}
	}
	from, to, r.last = start, end, start
	if r.reads++; r.reads >= runReads && end+aheadBytes/2 > r.asked {
		to = min(end+aheadBytes, limit)
		from, r.asked = min(max(start, r.asked), to), to
	}
	copy(l.runs[1:], l.runs[:place])
	l.runs[0] = r
	return from, to
}

// prefetch starts to read what follows a record, if that is likely to be wanted.
func (l *lookout) prefetch(fd int, at place) {
	file := int64(at.file) << 32
	start := file + int64(at.offset)
	end := start + int64(at.length)
	from, to := l.plan(start, end, file+1<<32)
	for from = max(from, end); from < to; from += stepBytes {
		_ = unix.Fadvise(fd, from-file, min(stepBytes, to-from), unix.FADV_WILLNEED) // only a hint
	}
}
