package pump

import (
	"encoding/binary"
	"errors"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// The requests that the pump looks into.
const (
	opRead        = 15
	opWrite       = 16
	opGetxattr    = 22
	opListxattr   = 23
	opReaddir     = 28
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
	borrowed       bool // in is the read buffer itself
}

// take returns the next request, or nil if there is none yet.
func (p *Pump) take(in *readBuffer) (*request, error) {
	n, err := unix.Read(p.fd, *in)
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) || errors.Is(err, unix.ENOENT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	} else if n < inBytes {
		return nil, syscall.EIO
	}
	r := p.requests.Get().(*request)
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
	size := r.replyBytes()
	r.out = slices.Grow(r.out[:0], size)[:size]
	var began time.Time
	if p.observe != nil {
		began = time.Now()
	}
	n, status := p.server.HandleRequest([][]byte{r.in}, [][]byte{r.out})
	if !status.Ok() {
		n = header(r.out, 0, -int32(status), binary.NativeEndian.Uint64(r.in[8:]))
	}
	if p.observe != nil && n > 0 && operations[r.opcode()] != "" {
		p.observe(operations[r.opcode()], time.Since(began), syscall.Errno(-int32(binary.NativeEndian.Uint32(r.out[4:]))))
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

// ForgetInode has the kernel drop an inode's attributes and, unless offset is negative, so many bytes of its pages
// from there on, or all for 0. It reports false if the kernel does not know the inode.
func (p *Pump) ForgetInode(node uint64, offset, length int64) bool {
	return !errors.Is(p.notify(-fuse.NOTIFY_INVAL_INODE, &fuse.NotifyInvalInodeOut{Ino: node, Off: offset, Length: length}, ""), unix.ENOENT)
}

// ForgetName has the kernel drop a name, or with expireOnly look it up again.
func (p *Pump) ForgetName(dir uint64, name string, expireOnly bool) {
	body := struct {
		Parent         uint64
		NameLen, Flags uint32
	}{Parent: dir, NameLen: uint32(len(name))}
	if expireOnly {
		body.Flags = 1 // FUSE_EXPIRE_ONLY
	}
	_ = p.notify(-fuse.NOTIFY_INVAL_ENTRY, &body, name+"\x00")
}

// notify goes through the file, which knows whether the descriptor has been closed.
func (p *Pump) notify(code int32, body any, name string) error {
	start := int(unsafe.Sizeof(fuse.OutHeader{}))
	message, err := binary.Append(make([]byte, start, 64), binary.NativeEndian, body)
	if err != nil {
		return err
	}
	message = append(message, name...)
	header(message, len(message)-start, code, 0)
	raw, err := p.file.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = raw.Control(func(fd uintptr) { _, failure = unix.Write(int(fd), message) })
	return errors.Join(err, failure)
}
