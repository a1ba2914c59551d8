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

// prefetcher follows the latest few runs.
type prefetcher struct {
	mu   sync.Mutex // guards runs; nothing is called under it
	runs [8]run     // the latest first
}

// plan returns what is worth asking the disk for, given a read in a file that ends at limit.
func (p *prefetcher) plan(start, end, limit int64) (from, to int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r, place := run{}, len(p.runs)-1
	for i, known := range p.runs {
		if max(start, known.last)-min(start, known.last) < nearBytes {
			r, place = known, i
			break
		}
	}
	from, to, r.last = start, end, start
	r.reads++
	if r.reads >= runReads && end+aheadBytes/2 > r.asked {
		to = min(end+aheadBytes, limit)
		from, r.asked = min(max(start, r.asked), to), to
	}
	copy(p.runs[1:], p.runs[:place])
	p.runs[0] = r
	return from, to
}

// prefetch starts to read what follows a record, if that is likely to be wanted.
func (p *prefetcher) prefetch(fd int, at place) {
	file := int64(at.file) << 32
	start := file + int64(at.offset)
	end := start + int64(at.length)
	from, to := p.plan(start, end, file+1<<32)
	for from = max(from, end); from < to; from += stepBytes {
		_ = unix.Fadvise(fd, from-file, min(stepBytes, to-from), unix.FADV_WILLNEED) // only a hint
	}
}
