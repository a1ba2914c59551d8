package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"votefs/store/base/span"
	"votefs/store/engine/blobs"
	"votefs/store/engine/pages"
	"votefs/store/record"
)

func openForTest(t *testing.T, dir string) *fileDisk {
	t.Helper()
	d, err := openFiles(dir, pages.NewCache(0), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	return d
}

// fill gives 500 keys values of the given round, a few of them large.
func fill(t *testing.T, d *fileDisk, round int) {
	t.Helper()
	var writes []record.Write
	for i := range 500 {
		writes = append(writes, record.Write{Key: fmt.Sprintf("k%03d", i), Value: valueOf(i, round)})
	}
	if err := d.Write(writes); err != nil {
		t.Fatal(err)
	}
}

func valueOf(i, round int) []byte { return bytes.Repeat([]byte{byte(i), byte(round)}, 10+i%10/9*1000) }

// read fails the test if d gives anything but the values of round, or ErrCorrupt.
func read(t *testing.T, d *fileDisk, round int) error {
	t.Helper()
	v, n := d.View(), 0
	defer v.Close()
	err := v.Ascend(span.Range{Hi: "z"}, 0, func(key string, value []byte) bool {
		if key != fmt.Sprintf("k%03d", n) || !bytes.Equal(value, valueOf(n, round)) {
			t.Fatalf("key %d is %q, with a value of round %d", n, key, value[1])
		}
		n++
		return true
	})
	if err == nil && n != 500 || err != nil && !errors.Is(err, ErrCorrupt) {
		t.Fatalf("read %d keys: %v", n, err)
	}
	return err
}

func copyOf(t *testing.T, dir string) string {
	t.Helper()
	image := t.TempDir()
	if err := os.CopyFS(image, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	return image
}

// Each round leaves a table of its own, so that badger has older values to fall back on.
func TestDamageToAnyFileIsAnErrorAndNeverAnAnswer(t *testing.T) {
	const rounds = 2
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	for round := range rounds {
		d := openForTest(t, dir)
		if fill(t, d, round); d.Close() != nil {
			t.Fatal("cannot close")
		}
	}
	names, _ := filepath.Glob(filepath.Join(dir, "blobs", "*"))
	names = slices.DeleteFunc(names, func(name string) bool { return filepath.Base(name) == "stage" })
	noticed := map[string]bool{}
	for _, name := range append(names, filepath.Join(dir, "journal")) {
		for _, harm := range []func([]byte) []byte{
			func(data []byte) []byte { return data[:len(data)/2] },
			func(data []byte) []byte { data[rng.IntN(len(data))] ^= 0x55; return data },
			func(data []byte) []byte {
				return append(data[:len(data)*2/3], bytes.Repeat([]byte{0xa7}, len(data)/3)...)
			},
		} {
			image := copyOf(t, dir)
			path := strings.Replace(name, dir, image, 1)
			data, err := os.ReadFile(path)
			if err := errors.Join(err, os.WriteFile(path, harm(data), 0o600)); err != nil {
				t.Fatal(err)
			}
			d, err := openFiles(image, pages.NewCache(0), slog.New(slog.DiscardHandler))
			if err == nil {
				err = read(t, d, rounds-1)
				_ = d.Close()
			} else if !errors.Is(err, ErrCorrupt) {
				t.Errorf("%s: %v", name, err)
			}
			kind := strings.TrimLeft(filepath.Base(name), "0123456789")
			noticed[kind] = noticed[kind] || err != nil
		}
	}
	if !noticed[".sst"] || !noticed[".vlog"] || !noticed["MANIFEST"] || !noticed["journal"] {
		t.Errorf("damage was noticed in %v", noticed)
	}
}

func TestAFileCutShortUnderAnOpenStoreIsAnError(t *testing.T) {
	for _, pattern := range []string{"*.vlog", "*.mem", "*.sst"} {
		dir := t.TempDir()
		d := openForTest(t, dir)
		fill(t, d, 0)
		_ = d.Close()
		d = openForTest(t, dir)
		names, _ := filepath.Glob(filepath.Join(dir, "blobs", pattern))
		for _, name := range names {
			if err := os.Truncate(name, 0); err != nil {
				t.Fatal(err)
			}
		}
		if err := errors.Join(read(t, d, 0), d.Write([]record.Write{{Key: "z", Value: make([]byte, 2<<20)}})); !errors.Is(err, ErrCorrupt) {
			t.Errorf("without %s, got %v", pattern, err)
		}
		_ = d.Close()
	}
}

func TestAViewOutlastsCheckpointsAndACrashLeavesNoBlobBehind(t *testing.T) {
	dir := t.TempDir()
	d := openForTest(t, dir)
	large := []record.Write{{Key: "z", Value: make([]byte, 2<<20)}}
	checkpoint := func(d *fileDisk) {
		if err := d.Write(large); err != nil {
			t.Fatal(err)
		}
	}
	fill(t, d, 0)
	checkpoint(d)
	old := &fileDisk{}
	old.current.Store(d.view())
	for round := 1; round <= 3; round++ {
		checkpoint(d)
		fill(t, d, round)
	}
	if err := read(t, old, 0); err != nil {
		t.Fatal(err)
	}
	// The image has the blobs of one more checkpoint than its journal.
	d.mu.Lock()
	journal, err := os.ReadFile(filepath.Join(dir, "journal"))
	d.mu.Unlock()
	checkpoint(d)
	if err := errors.Join(err, d.Close(), os.WriteFile(filepath.Join(dir, "journal"), journal, 0o600)); err != nil {
		t.Fatal(err)
	}
	d = openForTest(t, dir)
	defer d.Close()
	if err := read(t, d, 3); err != nil {
		t.Fatal(err)
	}
	checkpoint(d)
	d.collectGarbage()
	var live []blobs.Ref
	err = d.blobs.From(0, func(ref blobs.Ref) { live = append(live, ref) })
	if bytes := bytesOf(live); err != nil || bytes > 2<<20+200<<10 {
		t.Errorf("%d blobs hold %d KiB: %v", len(live), bytes>>10, err)
	}
}
