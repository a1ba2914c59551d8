package blobs

import (
	"errors"
	"io"
	"time"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"
)

// A read that hangs while later ones succeed has met a bad block. While none succeeds it is the disk that has stopped,
// which may go on again with nothing lost, so the read waits.

const (
	suspectAfter = 3 * time.Second
	// graceAfterProbe covers a disk that has just resumed, and serves its queue in another order.
	graceAfterProbe = 2 * time.Second
)

var errHung = errors.New("the read hangs, though the disk answers others")

// readUnlessHung fills data from a file at offset, and closes the file. After an error, data may still be written to.
func (d *DB) readUnlessHung(fd int, at place, data []byte, offset int64) error {
	d.prefetcher.prefetch(fd, at)
	if n, _ := unix.Preadv2(fd, [][]byte{data}, offset, unix.RWF_NOWAIT); n == len(data) {
		return unix.Close(fd)
	}
	if _, known := d.hung.Load(at); known {
		return errors.Join(errHung, unix.Close(fd))
	}
	done := make(chan error, 1)
	go func() {
		err := readFully(fd, data, offset)
		_ = unix.Close(fd)
		done <- err
	}()
	limit := time.NewTimer(suspectAfter)
	defer limit.Stop()
	for probed, answered := make(chan struct{}), false; ; {
		select {
		case err := <-done:
			return err
		case <-probed:
			probed, answered = nil, true
			limit.Reset(graceAfterProbe)
		case <-limit.C:
			if answered {
				d.hung.Store(at, nil)
				go func() {
					<-done //nolint:errcheck // whatever it brings is too late
					d.hung.Delete(at)
				}()
				return errHung
			}
			go func(probed chan struct{}) {
				d.probe()
				close(probed)
			}(probed)
		}
	}
}

func readFully(fd int, data []byte, offset int64) error {
	for len(data) > 0 {
		n, err := unix.Pread(fd, data, offset)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return err
		case n == 0:
			return io.ErrUnexpectedEOF
		default:
			data, offset = data[n:], offset+int64(n)
		}
	}
	return nil
}

// probe returns once the disk has answered a read of another file, or failed it.
func (d *DB) probe() {
	d.probing.Lock()
	defer d.probing.Unlock()
	if fd, err := unix.Openat(int(d.pinned.Fd()), badger.ManifestFilename, unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		_ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED)
		_ = readFully(fd, make([]byte, 1), 0)
		_ = unix.Close(fd)
	}
}
