package pump

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"votefs/fs/shm"
)

// The requests that the pump looks into.
const (
	opRead        = 15
	opWrite       = 16
	opRelease     = 18
	opGetxattr    = 22
	opListxattr   = 23
	opReaddir     = 28
	opReleasedir  = 29
	opInterrupt   = 36
	opIoctl       = 39
	opReaddirplus = 44
)

const (
	// smallBytes holds any request or reply that has no data: a path and a header, say.
	smallBytes = 8 << 10
	inBytes    = int(unsafe.Sizeof(fuse.InHeader{}))
)

// readBuffer has room for the largest request.
type readBuffer []byte

type request struct {
	in, small, out []byte
	slot           shm.Slot
	borrowed       bool // in is the read buffer itself
}

// take returns the next request, or nil if there is none yet.
func (p *Pump) take(in *readBuffer) (*request, error) {
	if p.suspended.Load() {
		return nil, os.ErrClosed
	}
	if p.spare == 0 {
		p.spare = p.inHand.Put(head{})
	}
	start := (*in)[:len(head{})] // with no slot left, nobody will take over
	if p.spare != 0 {
		start = p.inHand.At(p.spare)[:]
	}
	var n int
	var err error
	if p.replaying.Load() {
		n = p.nextReplayed(start, *in)
	}
	if n == 0 {
		n, err = unix.Readv(p.fd, [][]byte{start, (*in)[len(start):]})
	}
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	} else if n < inBytes {
		return nil, syscall.EIO
	}
	copy(*in, start)
	r := p.requests.Get().(*request)
	r.slot, p.spare = p.spare, 0
	r.in, r.borrowed = (*in)[:n], n > smallBytes
	if !r.borrowed {
		r.small = append(r.small[:0], r.in...)
		r.in = r.small
	}
	return r, nil
}

func (r *request) opcode() uint32 { return binary.NativeEndian.Uint32(r.in[4:]) }

func (r *request) isRead() bool { return r.opcode() == opRead }

func (r *request) replyBytes() int {
	at := 0
	switch r.opcode() {
	case opGetxattr, opListxattr:
		at = inBytes
	case opRead, opReaddir, opReaddirplus:
		at = inBytes + 16
	case opIoctl:
		at = inBytes + 28
	}
	if at == 0 || at+4 > len(r.in) {
		return smallBytes
	}
	return smallBytes + int(binary.NativeEndian.Uint32(r.in[at:]))
}

func (p *Pump) answer(r *request) error {
	defer p.requests.Put(r)
	if p.cancelled.Load() { // or it could overtake one that has been handed on
		p.handOn(r)
		return nil
	}
	size := r.replyBytes()
	r.out = slices.Grow(r.out[:0], size)[:size]
	var began time.Time
	if p.observe != nil {
		began = time.Now()
	}
	n, status := p.server.HandleRequest([][]byte{r.in}, [][]byte{r.out})
	if !status.Ok() {
		n = header(r.out, 0, -int32(status), uniqueOf(r.in))
	}
	if n > 0 {
		status = fuse.Status(-int32(binary.NativeEndian.Uint32(r.out[4:])))
	}
	if status == HandOn {
		p.handOn(r)
		return nil
	}
	defer p.inHand.Free(r.slot)
	if p.observe != nil && n > 0 && operations[r.opcode()] != "" {
		p.observe(operations[r.opcode()], time.Since(began), syscall.Errno(status))
	}
	r.in = nil
	if n == 0 {
		return nil
	}
	_, err := unix.Write(p.fd, r.out[:n])
	return err
}

// header starts a message to the kernel whose body has so many bytes, and returns its whole length.
func header(out []byte, bodyBytes int, code int32, unique uint64) int {
	length := int(unsafe.Sizeof(fuse.OutHeader{})) + bodyBytes
	binary.NativeEndian.PutUint32(out, uint32(length))
	binary.NativeEndian.PutUint32(out[4:], uint32(code))
	binary.NativeEndian.PutUint64(out[8:], unique)
	return length
}
