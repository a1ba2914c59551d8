package fusefs

import (
	"sync"
	"time"
)

const maxPids = 1024

// pidSet is a set of threads or processes, each of which leaves it after a while.
// mu guards the map, and nothing is called under it.
type pidSet struct {
	mu    sync.Mutex
	until map[uint32]time.Time
}

func (r *pidSet) add(pid uint32, stay time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.until == nil || len(r.until) >= maxPids {
		r.until = map[uint32]time.Time{}
	}
	r.until[pid] = time.Now().Add(stay)
}

func (r *pidSet) remove(pid uint32) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.until, pid)
}

func (r *pidSet) has(pid uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	until, ok := r.until[pid]
	return ok && time.Now().Before(until)
}
