package blobs

import (
	"bytes"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
)

func open(t *testing.T, dir string) *DB {
	t.Helper()
	s, err := Open(dir, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func TestASweepGivesBackTheSpaceOfDeletedBlobsEvenInTheNewestFile(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	s.sweeper.stop()
	s.sweeper.ctx = t.Context()
	value := bytes.Repeat([]byte{1}, 1<<20)
	var refs []Ref
	for len(refs)<<20 < int(s.logFileBytes)*3/2 {
		group := &Group{First: uint64(len(refs) + 1)}
		refs = append(refs, group.Add(value), group.Add(value))
		if err := s.Write(group, nil); err != nil {
			t.Fatal(err)
		}
	}
	if err := s.Write(&Group{}, refs[1:]); err != nil {
		t.Fatal(err)
	}
	if err := s.sweeper.sweep(); err != nil {
		t.Fatal(err)
	}
	var used int64
	files, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, name := range files {
		if info, err := os.Stat(name); err == nil {
			used += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
	}
	if got, err := s.Read(refs[0]); err != nil || !bytes.Equal(got, value) || used > 8<<20 {
		t.Errorf("%d MiB are in use, and the kept blob has %d bytes: %v", used>>20, len(got), err)
	}
}

func TestTheEmptyLogsOfACrashDoNotStopIt(t *testing.T) {
	dir := t.TempDir()
	s, group := open(t, dir), &Group{First: 1}
	ref := group.Add([]byte("data"))
	if s.Write(group, nil) != nil || s.Close() != nil {
		t.Fatal("cannot write")
	}
	for _, name := range []string{"00099.mem", "000099.vlog"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := open(t, dir).Read(ref); err != nil || string(got) != "data" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAFailedValueLogSyncFailsTheWrite(t *testing.T) {
	s := open(t, t.TempDir())
	s.log.Errorf("Error while curlf sync: %v\n", os.ErrInvalid) // as badger words it
	if err := s.Write(&Group{First: 1, Data: [][]byte{{1}}}, nil); err == nil {
		t.Error("the write succeeded")
	}
}

func TestOneFlippedBitCostsOneBlobThroughARestartAndASweep(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	var refs []Ref
	for i := range 20 {
		group := &Group{First: uint64(i + 1)}
		if refs = append(refs, group.Add(bytes.Repeat([]byte{byte(i)}, 1000))); s.Write(group, nil) != nil {
			t.Fatal("cannot write")
		}
	}
	_ = s.Close()
	data, err := os.ReadFile(logPath(dir, 1))
	// The second is in the length of a record whose blob is kept.
	data[bytes.Index(data, bytes.Repeat([]byte{17}, 1000))-19] ^= 0x40
	if data[500] ^= 1; err != nil || os.WriteFile(logPath(dir, 1), data, 0o600) != nil {
		t.Fatal("cannot flip a bit")
	}
	s = open(t, dir)
	s.sweeper.stop()
	s.sweeper.ctx = t.Context()
	if s.Write(&Group{}, refs[:15]) != nil || s.sweeper.sweep() != nil {
		t.Fatal("cannot sweep")
	}
	if _, err := os.Stat(logPath(dir, 1)); err == nil {
		t.Error("the file was not reclaimed")
	}
	for _, ref := range refs[15:] {
		if _, err := s.Read(ref); err != nil {
			t.Error(err)
		}
	}
}

func fill(t *testing.T, s *DB, sizes ...int) (refs []Ref) {
	t.Helper()
	group := &Group{First: 1}
	for i, size := range sizes {
		refs = append(refs, group.Add(bytes.Repeat([]byte{byte(i)}, size)))
	}
	if err := s.Write(group, nil); err != nil {
		t.Fatal(err)
	}
	return refs
}

func wantReadable(t *testing.T, s *DB, refs []Ref) {
	t.Helper()
	for _, ref := range refs {
		if _, err := s.Read(ref); err != nil {
			t.Error(err)
		}
	}
}

func TestOnlyTheNewestLogIsOpenOrMapped(t *testing.T) {
	dir := t.TempDir()
	var refs []Ref
	for range 2 {
		s := open(t, dir)
		if s.logFileBytes = 16 << 20; refs == nil {
			*pointTo[int64](s.badger, "vlog", "opt", "ValueLogFileSize") = s.logFileBytes
			s.watch.sizes[".vlog"] = s.logFileBytes
			refs = fill(t, s, slices.Repeat([]int{1 << 20}, 80)...)
		}
		wantReadable(t, s, refs)
		maps, _ := os.ReadFile("/proc/self/maps")
		links, _ := filepath.Glob("/proc/self/fd/*")
		for _, link := range links {
			target, _ := os.Readlink(link)
			maps = append(maps, target+"\n"...)
		}
		held := regexp.MustCompile(regexp.QuoteMeta(dir)+`\S*\.vlog`).FindAllString(string(maps), -1)
		if sizes, _ := logSizes(dir); len(sizes) < 3 || len(slices.Compact(slices.Sorted(slices.Values(held)))) != 1 {
			t.Errorf("of %d files, these are open or mapped: %v", len(sizes), held)
		}
		_ = s.Close()
	}
}

func TestBlobsOfAnySizeAreMoved(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	refs := fill(t, s, 1<<20, 1, 31, 32, 126, 127, 128, 129, 16383, 16384, 16385)
	_ = s.Close()
	s = open(t, dir)
	s.sweeper.stop()
	s.sweeper.ctx = t.Context()
	if err := errors.Join(s.Write(&Group{}, refs[:1]), s.sweeper.sweep()); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(logPath(dir, 1)); err == nil {
		t.Error("the file was not reclaimed")
	}
	wantReadable(t, s, refs[1:])
}

func TestKeysThatAMergeLosesArePutBack(t *testing.T) {
	s := open(t, t.TempDir())
	s.sweeper.stop()
	refs := fill(t, s, 10, 1000, 1000, 1000)
	if err := s.sweeper.losslessly(func() error {
		return errors.Join(s.badger.DropPrefix(key(1), key(2), key(3)), s.Write(&Group{}, refs[2:3]))
	}); err != nil {
		t.Fatal(err)
	}
	wantReadable(t, s, []Ref{refs[0], refs[1], refs[3]})
	if _, err := s.Read(refs[2]); err == nil {
		t.Error("a blob that was deleted meanwhile is back")
	}
}

// Close gives up on a sweep that is stuck on the disk, and the directory may be replaced before that goes on.
func TestASweepThatOutlivesCloseSparesTheSuccessorsFiles(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "blobs")
	_ = open(t, dir).Close() // leaves a file with no blobs
	old := open(t, dir)
	old.sweeper.stop()
	if err := os.Rename(dir, dir+".damaged"); err != nil {
		t.Fatal(err)
	}
	successor := open(t, dir)
	refs := fill(t, successor, 1000)
	_ = old.sweeper.sweep()
	wantReadable(t, successor, refs)
}

// After a failed write, badger's memory may have a blob at a place that its disk does not know of.
func TestASweepDeletesNoFileOnceAWriteHasFailed(t *testing.T) {
	dir := t.TempDir()
	_ = open(t, dir).Close()
	s := open(t, dir)
	s.sweeper.stop()
	s.sweeper.ctx = t.Context()
	s.fail(syscall.EIO)
	_ = s.sweeper.sweep()
	if _, err := os.Stat(logPath(dir, 1)); err != nil {
		t.Error(err)
	}
}

// A merge takes in the tables that are written while it runs.
func TestAMergeThatLosesBlobsWrittenMeanwhilePutsThemBack(t *testing.T) {
	s := open(t, t.TempDir())
	s.sweeper.stop()
	var refs []Ref
	if err := s.sweeper.losslessly(func() error {
		refs = fill(t, s, 10, 1000, 1000, 1000)
		return errors.Join(s.badger.DropPrefix(key(1), key(2), key(3)), s.Write(&Group{}, refs[2:3]))
	}); err != nil {
		t.Fatal(err)
	}
	wantReadable(t, s, []Ref{refs[0], refs[1], refs[3]})
	if _, err := s.Read(refs[2]); err == nil {
		t.Error("a blob that was deleted meanwhile is back")
	}
}
