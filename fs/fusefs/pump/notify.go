package pump

import (
	"encoding/binary"
	"errors"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// ForgetAttrs has the kernel drop an inode's attributes, which never blocks. It reports false if the kernel does not
// know the inode.
func (p *Pump) ForgetAttrs(node uint64) bool {
	// The file knows whether its descriptor has been closed.
	raw, err := p.file.SyscallConn()
	if err == nil {
		_ = raw.Control(func(fd uintptr) { _, err = unix.Write(int(fd), ForgetPages(node, -1, 0)) })
	}
	return !errors.Is(err, unix.ENOENT)
}

// ForgetPages returns the notification that drops so many bytes of an inode's pages from offset on, or all for 0.
func ForgetPages(node uint64, offset, length int64) []byte {
	return notification(-fuse.NOTIFY_INVAL_INODE, &fuse.NotifyInvalInodeOut{Ino: node, Off: offset, Length: length}, "")
}

// ForgetName returns the notification that drops a name, or with expireOnly has it looked up again.
func ForgetName(dir uint64, name string, expireOnly bool) []byte {
	body := struct {
		Parent         uint64
		NameLen, Flags uint32
	}{Parent: dir, NameLen: uint32(len(name))}
	if expireOnly {
		body.Flags = 1 // FUSE_EXPIRE_ONLY
	}
	return notification(-fuse.NOTIFY_INVAL_ENTRY, &body, name+"\x00")
}

func notification(code int32, body any, name string) []byte {
	start := int(unsafe.Sizeof(fuse.OutHeader{}))
	message, _ := binary.Append(make([]byte, start, 64), binary.NativeEndian, body) // each body has a fixed size
	message = append(message, name...)
	header(message, len(message)-start, code, 0)
	return message
}
