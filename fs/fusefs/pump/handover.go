package pump

// The kernel waits for ever for the answer to a request that has been read. So each is read straight into shared
// memory, and stays there until it has been answered: whenever this process ends, its successor knows what is owed.

import (
	"cmp"
	"encoding/binary"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// HandOn is the status with which a handler, during Suspend, leaves its request to the successor. It must have had no
// effect that doing it again would repeat.
const HandOn = fuse.Status(syscall.ERESTART)

// A head is the start of a request: the whole of any that only reads. Its length is 0 if none has come.
type head [504]byte

func (h *head) request() []byte { return h[:min(int(binary.NativeEndian.Uint32(h[:])), len(h))] }

func uniqueOf(request []byte) uint64 { return binary.NativeEndian.Uint64(request[8:]) }

// Suspend stops reading requests and gives those in hand a moment. It then calls cancel, which must end all waiting,
// and returns the requests that handlers have handed on. Serve returns too, and the connection stays as it is.
func (p *Pump) Suspend(cancel func()) [][]byte {
	const moment, stuckTimeout = 20 * time.Millisecond, 5 * time.Second
	p.suspended.Store(true)
	_, _ = p.alarm.Write(binary.NativeEndian.AppendUint64(nil, 1))
	wait := func(timeout time.Duration) {
		select {
		case <-p.idle:
		case <-time.After(timeout):
		}
	}
	wait(moment)
	p.cancelled.Store(true)
	cancel()
	wait(stuckTimeout) // one that is stuck on a disk is left as a crash would leave it
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Concat(p.handedOn, p.replay)
}

func (p *Pump) handOn(r *request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.handedOn = append(p.handedOn, slices.Clone(r.in))
}

// Resume takes on a predecessor's requests, before Serve. Those that it handed on are served as new. So are the others
// that it had read, if they change nothing. The rest may have taken effect, and so fail.
func (p *Pump) Resume(handedOn [][]byte) {
	p.replay = handedOn
	owed := map[uint64]bool{}
	for _, request := range handedOn {
		owed[uniqueOf(request)] = true
	}
	for _, h := range p.inHand.Inherited() {
		r := request{in: h.request()}
		if len(r.in) < inBytes || owed[uniqueOf(r.in)] {
			continue
		}
		owed[uniqueOf(r.in)] = true
		if r.isRepeatable() {
			p.replay = append(p.replay, r.in)
		} else if r.opcode() != opInterrupt {
			out := make([]byte, unsafe.Sizeof(fuse.OutHeader{}))
			header(out, 0, -int32(syscall.EIO), uniqueOf(r.in))
			_, _ = unix.Write(p.fd, out) // it fails if the request needs no answer, or has had one
		}
	}
	slices.SortFunc(p.replay, func(a, b []byte) int { return cmp.Compare(uniqueOf(a), uniqueOf(b)) })
	p.replaying.Store(true)
}

// nextReplayed puts the next of the predecessor's requests where a read would, and returns its length or 0.
func (p *Pump) nextReplayed(start, in []byte) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.replay) == 0 {
		p.replaying.Store(false)
		p.inHand.DropInherited()
		return 0
	}
	request := p.replay[0]
	p.replay = p.replay[1:]
	copy(start, request)
	return copy(in, request)
}

func (r *request) isRepeatable() bool {
	if int(binary.NativeEndian.Uint32(r.in)) != len(r.in) {
		return false
	}
	switch operations[r.opcode()] {
	case "lookup", "getattr", "statfs", "readlink", "read", "lseek", "opendir", "readdir", "readdirplus", "getxattr", "listxattr",
		"flush", "fsync", "fsyncdir", "getlk", "setlk", "setlkw":
		return true
	case "open":
		return binary.NativeEndian.Uint32(r.in[inBytes:])&syscall.O_TRUNC == 0
	}
	return r.opcode() == opRelease || r.opcode() == opReleasedir
}
