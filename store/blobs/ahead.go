package blobs

import (
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A fault on a mapping makes the kernel read up to megabytes around it, which ruins scattered reads of a
// store that is larger than memory. So that is turned off for the value log, and the store reads ahead itself.

const (
	// Reads that each fall within nearBytes of the last are a run. One of runReads is kept aheadBytes ahead of.
	nearBytes  = 1 << 20
	runReads   = 4
	aheadBytes = 4 << 20
	// The kernel may cut a longer request short.
	stepBytes = 128 << 10
)

// run is some reader's way through the value log, as addresses.
type run struct {
	last, asked uintptr
	reads       int
}

// lookout follows the latest few runs.
type lookout struct {
	mu   sync.Mutex
	runs [8]run // the latest first
}

// plan returns what is worth asking the disk for, given a read of a mapping that ends at limit.
func (l *lookout) plan(start, end, limit uintptr) (from, to uintptr) {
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

// prefetch starts to read a value whose slice runs on to the end of its mapping, and perhaps what follows it.
func (l *lookout) prefetch(value []byte) {
	start, page := uintptr(unsafe.Pointer(unsafe.SliceData(value))), uintptr(os.Getpagesize())
	from, to := l.plan(start, start+uintptr(len(value)), start+uintptr(cap(value)))
	// Badger has read the page on which the value begins.
	for from = max(from, start+page) &^ (page - 1); from < to; from += stepBytes {
		mapping{from, min(stepBytes, to-from)}.advise(unix.MADV_WILLNEED)
	}
}
