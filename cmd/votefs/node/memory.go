package node

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"votefs/replica/wake"
)

const (
	// workingBytes is the room for what is on its way to disks and to other nodes.
	workingBytes = 150 << 20
	// gcPercent lets a small heap grow well before it is collected. The limit holds back a large one.
	gcPercent = 400

	// A node that allocates less than restingBytes in restCheck is at rest.
	restCheck    = 5 * time.Second
	restingBytes = 4 << 20
	// It then gives memory back, if it has allocated this much since it last did.
	worthFreeingBytes = 16 << 20
)

// manageMemory sizes the heap by the caches, and shrinks it whenever work ends, until ctx does.
func manageMemory(ctx context.Context, cacheBytes int) {
	debug.SetGCPercent(gcPercent)
	debug.SetMemoryLimit(int64(2*cacheBytes + workingBytes))
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	for before, freed := uint64(0), uint64(0); wake.Sleep(ctx, restCheck); {
		metrics.Read(sample)
		now := sample[0].Value.Uint64()
		if now-before < restingBytes && now-freed > worthFreeingBytes {
			debug.FreeOSMemory()
			freed = now
		}
		before = now
	}
}
