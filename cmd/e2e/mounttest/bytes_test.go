package mounttest

import (
	"bytes"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// TestWritesThatBypassThePageCache covers appends and O_DIRECT.
func TestWritesThatBypassThePageCache(t *testing.T) {
	t.Parallel()
	runScenarios(t,
		scenario{"append, touch, read", appendedBytesAreRead},
		scenario{"following a log", followerReadsNoZeros},
		scenario{"asynchronous write", asynchronousWriteIsRead},
		scenario{"asynchronous append", asynchronousAppendIsInOrder},
		scenario{"many buffers", appendsOfManyBuffersAreWhole},
	)
}

func appendedBytesAreRead(t *testing.T, p pair) {
	if got := sh(t, p.a, "echo one > g; cat g; echo two >> g; touch g; cat g"); got != "one\none\ntwo" {
		t.Errorf("read %q", got)
	}
}

// alongside runs work again and again until the test ends.
func alongside(t *testing.T, work func() error) {
	var stop atomic.Bool
	var group errgroup.Group
	group.Go(func() (err error) {
		for err == nil && !stop.Load() {
			err = work()
		}
		return err
	})
	t.Cleanup(func() {
		stop.Store(true)
		must(t, group.Wait())
	})
}

func followerReadsNoZeros(t *testing.T, p pair) {
	log := open(t, p.join("log").a, os.O_CREATE|os.O_WRONLY|os.O_APPEND)
	follower, buffer := open(t, p.join("log").a, os.O_RDONLY), make([]byte, 4096)
	alongside(t, func() error {
		if n, _ := follower.Read(buffer); bytes.IndexByte(buffer[:n], 0) >= 0 {
			return fmt.Errorf("the follower read %q", buffer[:n])
		}
		return nil
	})
	for range repeats(1000) {
		_, err := log.WriteString("a line\n")
		must(t, err)
	}
}

// submit writes a buffer with io_submit, and waits for the result.
func submit(t *testing.T, f *os.File, buffer []byte) {
	t.Helper()
	call := func(trap uintptr, args ...uintptr) {
		args = append(args, 0, 0, 0, 0, 0)
		_, _, errno := unix.Syscall6(trap, args[0], args[1], args[2], args[3], args[4], 0)
		for errno == unix.EINTR {
			_, _, errno = unix.Syscall6(trap, args[0], args[1], args[2], args[3], args[4], 0)
		}
		if errno != 0 {
			t.Fatal(errno)
		}
	}
	const pwrite = 1
	state := &struct {
		context, list uintptr
		request       struct {
			_             [2]uint64
			opcode, _     uint16
			fd            uint32
			buffer, bytes uint64
			_             [3]uint64
		}
		event [4]int64
	}{}
	var pinner runtime.Pinner
	pinner.Pin(state)
	defer pinner.Unpin()
	r := &state.request
	r.opcode, r.fd, r.buffer, r.bytes = pwrite, uint32(f.Fd()), uint64(uintptr(unsafe.Pointer(&buffer[0]))), uint64(len(buffer))
	state.list = uintptr(unsafe.Pointer(r))
	call(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&state.context)))
	call(unix.SYS_IO_SUBMIT, state.context, 1, uintptr(unsafe.Pointer(&state.list)))
	call(unix.SYS_IO_GETEVENTS, state.context, 1, 1, uintptr(unsafe.Pointer(&state.event)))
	go func() { _, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, state.context, 0, 0) }() // which is slow
	if state.event[2] != int64(len(buffer)) {
		t.Fatalf("the write returned %d", state.event[2])
	}
}

func alignedBuffer(t *testing.T, size int) []byte {
	buffer, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	must(t, err)
	t.Cleanup(func() { _ = unix.Munmap(buffer) })
	return buffer
}

func asynchronousWriteIsRead(t *testing.T, p pair) {
	buffer := alignedBuffer(t, 512<<10)
	write(t, p.join("file").a, string(buffer))
	reader, writer := open(t, p.join("file").a, os.O_RDONLY), open(t, p.join("file").a, os.O_WRONLY|unix.O_DIRECT)
	scratch := make([]byte, len(buffer))
	alongside(t, func() error {
		_, err := reader.ReadAt(scratch, 0)
		return err
	})
	for i := range repeats(150) {
		copy(buffer, bytes.Repeat([]byte{byte(i + 1)}, len(buffer)))
		submit(t, writer, buffer)
		wantTextAt(t, reader, 0, string(buffer))
	}
}

func asynchronousAppendIsInOrder(t *testing.T, p pair) {
	buffer := alignedBuffer(t, 8<<20)
	for i := range buffer {
		buffer[i] = byte(i >> 18)
	}
	for range repeats(12) {
		f := open(t, p.join("file").a, os.O_CREATE|os.O_TRUNC|os.O_WRONLY|os.O_APPEND|unix.O_DIRECT)
		submit(t, f, buffer)
		wantText(t, p.join("file").a, string(buffer))
	}
}

// The kernel sends such a record in four requests.
func appendsOfManyBuffersAreWhole(t *testing.T, p pair) {
	records, buffers := repeats(150), 1000
	write(t, p.join("log").a, "")
	files := []*os.File{open(t, p.join("log").a, os.O_WRONLY|os.O_APPEND), open(t, p.join("log").b, os.O_WRONLY|os.O_APPEND)}
	p.both(t, func(host int, _ string) (err error) {
		record := bytes.SplitAfter([]byte(strings.Repeat(fmt.Sprint(host), buffers-1)+"\n"), nil)
		for i := 0; i < records && err == nil; i++ {
			_, err = unix.Writev(int(files[host].Fd()), record)
		}
		return err
	})
	log := read(t, p.join("log").a)
	for host := range files {
		if whole := strings.Count(log, strings.Repeat(fmt.Sprint(host), buffers-1)+"\n"); whole != records {
			t.Errorf("%d of the %d records of host %d are whole", whole, records, host)
		}
	}
}
