package blobs

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func open(t *testing.T, dir string) *Store {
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
	for len(refs)<<20 < int(s.sweeper.logFileBytes)*3/2 {
		batch := &Batch{First: uint64(len(refs) + 1)}
		refs = append(refs, batch.Add(value), batch.Add(value))
		if err := s.Write(batch, nil); err != nil {
			t.Fatal(err)
		}
	}
	if err := s.Write(&Batch{}, refs[1:]); err != nil {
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
	s, batch := open(t, dir), &Batch{First: 1}
	ref := batch.Add([]byte("data"))
	if s.Write(batch, nil) != nil || s.Close() != nil {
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
	if err := s.Write(&Batch{First: 1, Data: [][]byte{{1}}}, nil); err == nil {
		t.Error("the write succeeded")
	}
}

func TestOneFlippedBitCostsOneBlobThroughARestartAndASweep(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	var refs []Ref
	for i := range 20 {
		batch := &Batch{First: uint64(i + 1)}
		if refs = append(refs, batch.Add(bytes.Repeat([]byte{byte(i)}, 1000))); s.Write(batch, nil) != nil {
			t.Fatal("cannot write")
		}
	}
	_ = s.Close()
	data, err := os.ReadFile(logPath(dir, 1))
	if data[500] ^= 1; err != nil || os.WriteFile(logPath(dir, 1), data, 0o600) != nil {
		t.Fatal("cannot flip a bit")
	}
	s = open(t, dir)
	s.sweeper.stop()
	s.sweeper.ctx = t.Context()
	if s.Write(&Batch{}, refs[:15]) != nil || s.sweeper.sweep() != nil {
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
