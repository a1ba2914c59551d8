package faulttest

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"votefs/cmd/e2e/harness"
)

// A filler writes into dir until it is refused for lack of space. It returns a check of what it was told was written.
type filler func(dir string) (verify func(dir string) error, err error)

// fillFiles makes files of the given size, in writes of at most a mebibyte. Only open and write may find the disk full.
func fillFiles(size int64) filler {
	piece := []byte(harness.RandomText(int(min(size, mebibyte))))
	return func(dir string) (func(string) error, error) {
		var sizes []int64
		verify := func(dir string) (err error) {
			for i := 0; i < len(sizes) && err == nil; i++ {
				err = verifyPieces(filepath.Join(dir, fmt.Sprint(i)), piece, sizes[i])
			}
			return err
		}
		for full := false; !full; {
			f, err := os.Create(filepath.Join(dir, fmt.Sprint(len(sizes))))
			if errors.Is(err, syscall.ENOSPC) {
				break
			} else if err != nil {
				return nil, err
			}
			written, err := writePieces(f, piece, size)
			if full = errors.Is(err, syscall.ENOSPC); full {
				err = f.Sync()
			}
			if err := errors.Join(err, f.Close()); err != nil {
				return nil, err
			}
			sizes = append(sizes, written)
		}
		return verify, nil
	}
}

func writePieces(f *os.File, piece []byte, size int64) (written int64, err error) {
	for written < size && err == nil {
		var n int
		n, err = f.Write(piece)
		written += int64(n)
	}
	return written, err
}

func verifyPieces(path string, piece []byte, size int64) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	got := make([]byte, len(piece))
	for at := int64(0); at <= size; at += int64(len(piece)) {
		n, err := f.ReadAt(got, at)
		if err != nil && !errors.Is(err, io.EOF) || string(got[:n]) != string(piece[:min(size-at, int64(len(piece)))]) {
			return errors.Join(fmt.Errorf("%s of %d bytes differs at %d", path, size, at), err)
		}
	}
	return nil
}

// fillAttributes uses up the space without any file data.
func fillAttributes(dir string) (func(string) error, error) {
	value := []byte(harness.RandomText(60_000))
	for n := 0; ; n++ {
		path := filepath.Join(dir, fmt.Sprint(n))
		err := os.WriteFile(path, nil, 0o644)
		if err == nil {
			err = syscall.Setxattr(path, "user.filler", value, 0)
		}
		if errors.Is(err, syscall.ENOSPC) {
			return func(dir string) error {
				got := make([]byte, len(value))
				if _, err := syscall.Getxattr(filepath.Join(dir, fmt.Sprint(n-1)), "user.filler", got); err != nil || string(got) != string(value) {
					return errors.Join(errors.New("the last attribute differs"), err)
				}
				return nil
			}, nil
		} else if err != nil {
			return nil, err
		}
	}
}

// within polls check until it returns nil, and reports how long that took.
func within(t *testing.T, limit time.Duration, check func() error) time.Duration {
	t.Helper()
	for start := time.Now(); ; time.Sleep(200 * time.Millisecond) {
		err := check()
		if err == nil {
			return time.Since(start).Round(100 * time.Millisecond)
		} else if time.Since(start) > limit {
			t.Fatalf("still after %v: %v", limit, err)
		}
	}
}

func TestFullDisksRefuseWritesAndGiveTheSpaceBack(t *testing.T) {
	t.Parallel()
	for name, fillers := range map[string][]filler{
		"one file":    {fillFiles(2 * gibibyte)},
		"small files": {fillFiles(16_000)},
		"two hosts":   {fillFiles(2 * gibibyte), fillFiles(100_000)},
		"attributes":  {fillAttributes},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			size := sized[int64](352*mebibyte, gibibyte)
			c, _ := startOnDisks(t, harness.Options{Deadline: 10 * time.Minute}, size, size, size)
			tryFilling(t, c, fillers, name == "two hosts")
		})
	}
}

// With snapshot, the files are in one when they are removed, and the space comes back when that is.
func tryFilling(t *testing.T, c *harness.Cluster, fillers []filler, snapshot bool) {
	const reader = 0
	dir := func(node, filler int) string { return filepath.Join(c.Mount(node), fmt.Sprint("filler-", filler)) }
	harness.WriteSynced(t, filepath.Join(c.Mount(reader), "old"), "kept")
	for i := range fillers {
		must(t, os.Mkdir(dir(reader, i), 0o755))
	}
	before := freeBytes(t, c.Mount(reader))
	checks := make([]func(string) error, len(fillers))
	var group errgroup.Group
	for i, fill := range fillers {
		group.Go(func() (err error) {
			checks[i], err = fill(dir(i+1, i))
			return err
		})
	}
	must(t, group.Wait())
	must(t, os.Rename(filepath.Join(c.Mount(1), "old"), filepath.Join(c.Mount(1), "new")))
	run(t, "sync", c.Mount(1))
	used := harness.DiskBytes(c.Data(reader))
	if t.Logf("%d MiB were offered, and the store took %d", before/mebibyte, used/mebibyte); used < before/2 {
		t.Error("the disks were not full")
	}
	if snapshot {
		run(t, harness.Binary(t), "snapshot", "create", "--data", c.Data(1), "/", "full")
	}
	for i, verify := range checks {
		must(t, verify(dir(reader, i)))
		must(t, os.RemoveAll(dir(reader, i)))
		if snapshot {
			must(t, verify(filepath.Join(c.Mount(reader), ".snapshots/full", fmt.Sprint("filler-", i))))
		}
	}
	if snapshot {
		run(t, harness.Binary(t), "snapshot", "remove", "--data", c.Data(1), "/", "full")
	}

	took := within(t, 2*time.Minute, func() error {
		wantAllRunning(t, c)
		if free := freeBytes(t, c.Mount(reader)); free < before*9/10 {
			return fmt.Errorf("%d of %d MiB are free", free/mebibyte, before/mebibyte)
		}
		return nil
	})
	t.Logf("the space was back after %v", took)
	c.WaitHealthy()
	want := files{"new": "kept"}
	want.add(t, c.Mount(1))
	want.verifyEverywhere(t, c, reader)
}

func TestOneSmallDiskDoesNotStopTheOtherTwo(t *testing.T) {
	t.Parallel()
	const small = 0 // it founds the cluster, and so coordinates
	size := sized[int64](160*mebibyte, gibibyte)
	c, _ := startOnDisks(t, harness.Options{}, size, 4*gibibyte, 4*gibibyte)
	piece := []byte(harness.RandomText(mebibyte))
	f := create(t, filepath.Join(c.Mount(1), "big"))
	written, err := writePieces(f, piece, size+32*mebibyte)
	must(t, errors.Join(err, f.Sync(), f.Close()))
	want := files{}
	want.add(t, c.Mount(small))
	must(t, verifyPieces(filepath.Join(c.Mount(small), "big"), piece, written))
	status := c.Status(1)
	if t.Logf("status advises %q", status.Root().Advice); status.Code != 1 {
		t.Errorf("with a copy that cannot hold everything, status is %+v", status)
	}

	must(t, os.Remove(f.Name()))
	c.WaitHealthy()
	want.verifyAlone(t, c, small)
	wantAllRunning(t, c)
}

func TestOverwritingAFileSettlesUnderTwiceItsSize(t *testing.T) {
	if !*long {
		t.Skip("writes 60 GiB; needs -long")
	}
	c := harness.Start(t, 3, harness.Options{Deadline: time.Hour})
	f := create(t, filepath.Join(c.Mount(1), "file"))
	largest := func() (size int64) {
		for i := range c.Size() {
			size = max(size, harness.DiskBytes(c.Data(i)))
		}
		return size
	}
	var piece []byte
	var peak int64
	for range 20 {
		piece = []byte(harness.RandomText(mebibyte))
		_, seekErr := f.Seek(0, io.SeekStart)
		_, err := writePieces(f, piece, gibibyte)
		must(t, errors.Join(seekErr, err, f.Sync()))
		peak = max(peak, largest())
	}
	took := within(t, 5*time.Minute, func() error {
		if size := largest(); size >= 2*gibibyte {
			return fmt.Errorf("a node takes %d MiB", size/mebibyte)
		}
		return nil
	})
	t.Logf("the largest node peaked at %d MiB, and took %d after %v", peak/mebibyte, largest()/mebibyte, took)
	c.WaitHealthy()
	must(t, verifyPieces(filepath.Join(c.Mount(2), "file"), piece, gibibyte))
}
