package pump

// The kernel waits for ever for the answer to a request that has been read. So each is read straight into shared
// memory, and stays there until it has been answered: whenever this process ends, its successor knows what is owed.

import (
	"cmp"
	"encoding/binary"
	"errors"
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

const (
	// crashesAt is the byte of a request's header, padding to the kernel, that counts the crashes it has been in hand for.
	crashesAt = inBytes - 1
	// maxCrashes keeps a request that causes a panic from ending every successor too.
	maxCrashes = 3
	// interruptBit turns the id of a request into that of its interruption.
	interruptBit = 1
)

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
		p.remind(request)
	}
	heads := p.inHand.Inherited()
	// A request that was being served again is there twice.
	slices.SortFunc(heads, func(a, b head) int { return cmp.Compare(b[crashesAt], a[crashesAt]) })
	for _, h := range heads {
		r := request{in: h.request()}
		if len(r.in) < inBytes || owed[uniqueOf(r.in)] || r.opcode() == opInterrupt || !p.remind(r.in) {
			continue
		}
		owed[uniqueOf(r.in)] = true
		r.in[crashesAt]++
		if r.isRepeatable() && r.in[crashesAt] < maxCrashes {
			p.replay = append(p.replay, r.in)
		} else {
			_ = p.refuse(uniqueOf(r.in), syscall.EIO) // the connection may have ended
		}
	}
	slices.SortFunc(p.replay, func(a, b []byte) int { return cmp.Compare(uniqueOf(a), uniqueOf(b)) })
	p.replaying.Store(true)
}

// remind has the kernel report again any signal that has interrupted a request, which it otherwise does only once. It
// returns false if the kernel expects no answer: a predecessor may have given one, and its handle be closed by now.
func (p *Pump) remind(request []byte) (awaited bool) {
	return !errors.Is(p.refuse(uniqueOf(request)|interruptBit, syscall.EAGAIN), unix.ENOENT)
}

func (p *Pump) refuse(unique uint64, errno syscall.Errno) error {
	out := make([]byte, unsafe.Sizeof(fuse.OutHeader{}))
	header(out, 0, -int32(errno), unique)
	_, err := unix.Write(p.fd, out)
	return err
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
