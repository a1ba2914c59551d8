package blobs

import "testing"

func TestOnlyRunsAreReadAhead(t *testing.T) {
	const value, base, limit = 64 << 10, 1 << 30, 1<<30 + 64<<20
	var l prefetcher
	var asked int64
	for i := range int64(1024) {
		// One reader goes through a file while another jumps about.
		start := base + i*value
		from, to := l.plan(start, start+value, limit)
		if to > limit || to > asked && from > max(asked, start) {
			t.Fatalf("read %d asks for %x to %x, after %x", i, from, to, asked)
		}
		if asked = max(asked, to); i >= runReads && asked < min(start+aheadBytes/2, limit) {
			t.Fatalf("read %d is only %d bytes behind the disk", i, asked-start)
		}
		far := 2*base + i*3*nearBytes
		if from, to := l.plan(far, far+value, 8*base); from != far || to != far+value {
			t.Fatalf("a scattered read asks for %d bytes", to-from)
		}
	}
}
