package node

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"votefs/store/base/wake"
)

const (
	// workingBytes is the room for what is on its way to disks and to other nodes.
	workingBytes = 130 << 20
	// gcPercent lets a small heap grow well before it is collected. The limit holds back a large one.
	gcPercent = 400
	// The kernel may refuse a much larger mapping.
	maxAdvisedBytes = 384 << 20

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
func manageMemory(ctx context.Context, cacheBytes int, dropCache func()) {
	limit := uint64(2*cacheBytes + workingBytes)
	advise := growHeap(min(limit, maxAdvisedBytes))
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	setLimit := func() {
		if os.Getenv("GOMEMLIMIT") == "" { // with many containers in use, more is live than the limit allows for
			debug.SetMemoryLimit(int64(max(limit, metric("/gc/heap/live:bytes")*3/2)))
		}
	}
	for freed := uint64(0); ctx.Err() == nil; {
		advise(unix.MADV_HUGEPAGE)
		for busy := true; busy; {
			setLimit()
			before := allocated()
			busy = wake.Sleep(ctx, restCheck) && allocated()-before >= restingBytes
		}
		advise(unix.MADV_NOHUGEPAGE)
		if allocated()-freed > worthFreeingBytes {
			dropCache() // the kernel has the same pages
			debug.FreeOSMemory()
			freed = allocated()
		}
		awaitWork(ctx)
	}
}

// awaitWork sleeps until a collection comes sooner than the runtime would force one.
func awaitWork(ctx context.Context) {
	const forcedEvery = 2 * time.Minute
	for {
		began, collected := time.Now(), wake.NewNotifier()
		runtime.AddCleanup(new([2]*int), wake.Notifier.Notify, collected)
		if !collected.Wait(ctx) || time.Since(began) < forcedEvery-restCheck {
			return
		}
	}
}

func allocated() uint64 { return metric("/gc/heap/allocs:bytes") }

func metric(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// growHeap has the runtime map so many bytes now, untouched, since it drops advice on what it maps
// later. It returns a way to advise the kernel about them.
func growHeap(bytes uint64) (advise func(advice uintptr)) {
	room := make([]byte, bytes)
	start := uintptr(unsafe.Pointer(&room[0])) &^ uintptr(unix.Getpagesize()-1)
	debug.FreeOSMemory()
	return func(advice uintptr) {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, uintptr(bytes), advice) // not every kernel has huge pages
	}
}
