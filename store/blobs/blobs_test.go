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
