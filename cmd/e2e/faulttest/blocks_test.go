package faulttest

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"votefs/cmd/e2e/harness"
)

// A flakyDisk is a filesystem on which reads of chosen blocks fail or hang.
type flakyDisk struct {
	backing   string
	mount     string
	hangs     bool
	recovered chan struct{}
	written   atomic.Int64 // bytes, to the value log
	struck    atomic.Int64 // reads that met a bad block
	bad       sync.Map     // of block
}

type block struct {
	file  string
	index int64
}

const blockBytes = 4096

type flakyNode struct {
	*fs.LoopbackNode
	disk *flakyDisk
}

func (n flakyNode) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	return &flakyNode{child.(*fs.LoopbackNode), n.disk}
}

// Open keeps the page cache, as a disk's filesystem does. Dropping it would wait for any read that hangs.
func (n flakyNode) Open(ctx context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	f, _, errno := n.LoopbackNode.Open(ctx, flags)
	return f, fuse.FOPEN_KEEP_CACHE, errno
}

func (n flakyNode) Read(ctx context.Context, f fs.FileHandle, buffer []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	for index := offset / blockBytes; index*blockBytes < offset+int64(len(buffer)); index++ {
		if _, bad := n.disk.bad.Load(block{filepath.Base(n.Path(nil)), index}); bad {
			if n.disk.struck.Add(1); n.disk.hangs {
				<-n.disk.recovered
			}
			return nil, syscall.EIO
		}
	}
	return f.(fs.FileReader).Read(ctx, buffer, offset)
}

func (n flakyNode) Write(ctx context.Context, f fs.FileHandle, data []byte, offset int64) (uint32, syscall.Errno) {
	if strings.HasSuffix(n.Path(nil), ".vlog") {
		n.disk.written.Add(int64(len(data)))
	}
	return f.(fs.FileWriter).Write(ctx, data, offset)
}

// startOnAFlakyDisk starts three nodes, of which the first, which coordinates, has its stores on one.
func startOnAFlakyDisk(t *testing.T, hangs bool) (*harness.Cluster, *flakyDisk) {
	harness.Require(t)
	d := &flakyDisk{backing: t.TempDir(), hangs: hangs, recovered: make(chan struct{})}
	c := harness.Start(t, 3, harness.Options{})
	c.Stop(0)
	stores := filepath.Join(c.Data(0), "containers")
	d.mount = stores
	run(t, "mv", filepath.Join(stores, "root"), d.backing)
	root, err := fs.NewLoopbackRoot(d.backing)
	must(t, err)
	_, err = fs.Mount(stores, &flakyNode{root.(*fs.LoopbackNode), d}, &fs.Options{MountOptions: fuse.MountOptions{
		DirectMountStrict: true, MaxBackground: 1024, ExplicitDataCacheControl: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}})
	must(t, err)
	t.Cleanup(func() {
		close(d.recovered)
		c.Kill(0)
		_ = syscall.Unmount(stores, syscall.MNT_DETACH)
	})
	c.Restart(0)
	c.WaitHealthy()
	return c, d
}

// spoil makes every block of the value log bad in which these bytes begin.
func (d *flakyDisk) spoil(t *testing.T, content string) {
	t.Helper()
	logs, _ := filepath.Glob(filepath.Join(d.backing, "root/blobs/*.vlog"))
	found := false
	for _, path := range logs {
		run(t, "dd", "if="+filepath.Join(d.mount, "root/blobs", filepath.Base(path)), "iflag=nocache", "count=0")
		data, err := os.ReadFile(path)
		must(t, err)
		for at := 0; ; at++ {
			next := bytes.Index(data[at:], []byte(content))
			if next < 0 {
				break
			}
			at, found = at+next, true
			d.bad.Store(block{filepath.Base(path), int64(at / blockBytes)}, nil)
		}
	}
	if !found {
		t.Fatalf("the value log does not have %.20q", content)
	}
}

func TestABadBlockCostsThatBlock(t *testing.T) {
	t.Parallel()
	const stored = 24 * mebibyte
	for _, kind := range []string{"failing data", "hanging data", "failing page"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			c, d := startOnAFlakyDisk(t, strings.HasPrefix(kind, "hanging"))
			want := files{}
			for i := range 200 { // enough for their names to have pages of their own
				must(t, os.WriteFile(filepath.Join(c.Mount(1), fmt.Sprint("a-rather-long-name-", i)), nil, 0o644))
			}
			want.put(t, c.Mount(1), 5*mebibyte) // which makes a checkpoint, so that those pages are not beside the last root
			want.put(t, c.Mount(1), stored)
			c.WaitHealthy()
			c.Stop(0)
			if kind == "failing page" {
				d.spoil(t, "a-rather-long-name-150")
			} else {
				d.spoil(t, want["file-1"][20*mebibyte+30_000:][:64])
			}
			c.Restart(0)
			d.written.Store(0)

			began := time.Now()
			run(t, "ls", c.Mount(0))
			want.verify(t, c.Mount(0))
			if took := time.Since(began); *long && took > 5*time.Second {
				t.Errorf("reading took %v", took)
			}
			if d.struck.Load() == 0 {
				t.Fatal("no read met the bad block")
			}
			// What shares the block, or the request that hangs, is found when it is read. A scrub reads all.
			harness.Eventually(t, func() error {
				if r := c.Run(0, "scrub"); r.Code != 0 {
					return fmt.Errorf("scrub: %+v", r)
				}
				return nil
			})
			c.WaitHealthy()
			want.verifyAlone(t, c, 0)
			wantAllRunning(t, c)
			if written := d.written.Load(); written > stored/4 {
				t.Errorf("%d KiB of %d were written again", written>>10, stored>>10)
			}
			t.Logf("%d KiB were written again", d.written.Load()>>10)
		})
	}
}
