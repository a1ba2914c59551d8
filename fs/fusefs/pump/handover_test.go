package pump

import (
	"encoding/binary"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/fs/shm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// successor returns a pump that has taken over whatever memory holds.
func successor(t *testing.T, fd int, memory *os.File) *Pump {
	t.Helper()
	region, err := shm.Open(memory)
	must(t, err)
	p := &Pump{fd: fd, inHand: shm.NewTable[head](region, shm.Requests)}
	p.requests.New = func() any { return &request{} }
	p.Resume(nil)
	return p
}

func TestARequestThatEndsEveryProcessIsGivenUp(t *testing.T) {
	const unique = 42
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	kernel, device := pair[0], pair[1]
	defer func() { _, _ = unix.Close(kernel), unix.Close(device) }()
	memory, err := shm.Create()
	must(t, err)
	defer memory.Close()
	read := make([]byte, inBytes+40)
	binary.NativeEndian.PutUint32(read, uint32(len(read)))
	binary.NativeEndian.PutUint32(read[4:], opRead)
	binary.NativeEndian.PutUint64(read[8:], unique)
	_, err = unix.Write(kernel, read)
	must(t, err)

	for crashes := range maxCrashes + 1 {
		r, err := successor(t, device, memory).take(new(make(readBuffer, smallBytes)))
		must(t, err)
		if served := r != nil; served != (crashes < maxCrashes) {
			t.Fatalf("after %d crashes, served is %v", crashes, served)
		}
	}
	for reply := make([]byte, 16); uniqueOf(reply) != unique || int32(binary.NativeEndian.Uint32(reply[4:])) != -int32(unix.EIO); {
		if _, err := unix.Read(kernel, reply); err != nil {
			t.Fatal("the request did not get EIO")
		}
	}
}
