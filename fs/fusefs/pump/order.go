package pump

import (
	"encoding/binary"
	"sync"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// appendOrder keeps the pieces of an asynchronous append in the order in which the kernel queued them. They are
// all sent at once, and each lands at the end of the file.
type appendOrder struct {
	mu   sync.Mutex               // guards last; nothing is called under it
	last map[uint64]chan struct{} // by inode; closed when the latest piece has been answered
}

func (r *request) isDirectAppend() bool {
	const both, at = syscall.O_APPEND | syscall.O_DIRECT, int(unsafe.Offsetof(fuse.WriteIn{}.Flags))
	return r.opcode() == opWrite && len(r.in) >= at+4 && binary.NativeEndian.Uint32(r.in[at:])&both == both
}

// join gives a request its place. It must be called in the order of reading. before is nil if none is ahead.
func (o *appendOrder) join(r *request) (before <-chan struct{}, leave func()) {
	node, done := binary.NativeEndian.Uint64(r.in[unsafe.Offsetof(fuse.InHeader{}.NodeId):]), make(chan struct{})
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.last == nil {
		o.last = map[uint64]chan struct{}{}
	}
	before, o.last[node] = o.last[node], done
	return before, func() {
		close(done)
		o.mu.Lock()
		defer o.mu.Unlock()
		if o.last[node] == done {
			delete(o.last, node)
		}
	}
}
