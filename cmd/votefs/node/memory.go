package node

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"votefs/replica/wake"
)

const (
	// workingBytes is the room for what is on its way to disks and to other nodes.
	workingBytes = 130 << 20
	// gcPercent lets a small heap grow well before it is collected. The limit holds back a large one.
	gcPercent = 400

	// A node that allocates less than restingBytes in restCheck is at rest.
	restCheck    = 5 * time.Second
	restingBytes = 2 << 20
	// It then gives memory back, if it has allocated this much since it last did.
	worthFreeingBytes = 8 << 20
)

// manageMemory sizes the heap by the caches, and shrinks it whenever work ends, until ctx does.
//
// A busy heap has huge pages, because faulting in small ones costs more than copying the data that
// fills them, above all in a virtual machine. One at rest has not, or the kernel would fill its holes.
func manageMemory(ctx context.Context, cacheBytes int) {
	limit := 2*cacheBytes + workingBytes
	advise := growHeap(limit)
	debug.SetGCPercent(gcPercent)
	debug.SetMemoryLimit(int64(limit))
	for freed := uint64(0); ctx.Err() == nil; {
		advise(unix.MADV_HUGEPAGE)
		for before := allocated(); wake.Sleep(ctx, restCheck) && allocated()-before >= restingBytes; {
			before = allocated()
		}
		if advise(unix.MADV_NOHUGEPAGE); allocated()-freed > worthFreeingBytes {
			debug.FreeOSMemory()
			freed = allocated()
		}
		collected := wake.NewBell()
		runtime.AddCleanup(new([2]*int), wake.Bell.Ring, collected)
		collected.Wait(ctx)
	}
}

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// growHeap has the runtime map so many bytes now, untouched, since it drops advice on what it maps
// later. It returns a way to advise the kernel about them.
func growHeap(bytes int) (advise func(advice uintptr)) {
	room := make([]byte, bytes)
	start := uintptr(unsafe.Pointer(&room[0])) &^ uintptr(unix.Getpagesize()-1)
	debug.FreeOSMemory()
	return func(advice uintptr) {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, uintptr(bytes), advice) // not every kernel has huge pages
	}
}
