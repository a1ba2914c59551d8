package store

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"votefs/store/record"
)

func openForTest(t *testing.T, dir string) *badgerDisk {
	t.Helper()
	d, err := openBadger(dir, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func writeAndClose(t *testing.T, d *badgerDisk, writes ...Write) {
	t.Helper()
	if err := d.Write(writes); err != nil {
		t.Fatal(err)
	}
	if err := d.Close(); err != nil {
		t.Fatal(err)
	}
}

func TestOpeningFinishesWhatACrashInterrupted(t *testing.T) {
	dir := t.TempDir()
	unfinished := encodeRedo([]Write{{"a", []byte("new")}, {"b", nil}})
	writeAndClose(t, openForTest(t, dir), Write{"a", []byte("old")}, Write{"b", []byte("old")},
		Write{redoPartKey(0), unfinished[:5]}, Write{redoPartKey(1), unfinished[5:]}, Write{redoKey, []byte{1}})
	for _, name := range []string{"00099.mem", "000099.vlog"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	d := openForTest(t, dir)
	defer d.Close()
	for key, want := range map[string]string{"a": "new", "b": "", redoKey: "", redoPartKey(0): "", redoPartKey(1): ""} {
		if got, err := d.Get(key); err != nil || string(got) != want {
			t.Errorf("%s is %q, not %q: %v", key, got, want, err)
		}
	}
}

func TestASweepGivesBackTheSpaceOfDeletedPayloads(t *testing.T) {
	dir := t.TempDir()
	d := openForTest(t, dir)
	defer d.Close()
	const kept, payloads = 7, 200 // too few for the sweeper to start by itself
	value := bytes.Repeat([]byte{1}, 1<<20)
	for _, deleting := range []bool{false, true} {
		for i := range payloads {
			w := Write{fmt.Sprint(payloadSpace, i), value}
			if deleting && i != kept {
				w.Value = nil
			} else if deleting {
				continue
			}
			if err := d.Write([]Write{w}); err != nil {
				t.Fatal(err)
			}
		}
	}
	if err := d.sweeper.sweep(); err != nil {
		t.Fatal(err)
	}
	var used int64
	files, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, name := range files {
		if info, err := os.Stat(name); err == nil {
			used += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
	}
	if got, err := d.Get(fmt.Sprint(payloadSpace, kept)); err != nil || !bytes.Equal(got, value) || used > valueLogFileBytes {
		t.Errorf("%d MiB are in use, and the kept payload has %d bytes: %v", used>>20, len(got), err)
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	prefix, err := seal(&record.Prefix{Format: Format + 1})
	if err != nil {
		t.Fatal(err)
	}
	writeAndClose(t, openForTest(t, dir), Write{prefixKey, prefix})
	if _, err := Open(dir, slog.Default()); err == nil || !strings.Contains(err.Error(), "use a newer votefs") {
		t.Errorf("got %v", err)
	}
}

func TestAFailedValueLogSyncFailsTheWrite(t *testing.T) {
	d := openForTest(t, t.TempDir())
	defer d.Close()
	d.log.log = slog.New(slog.DiscardHandler)
	d.log.Errorf("Error while curlf sync: %v\n", os.ErrInvalid) // as badger words it
	if err := d.Write([]Write{{"a", []byte("b")}}); err == nil {
		t.Error("the write succeeded")
	}
}

func FuzzRedo(f *testing.F) {
	f.Add("key", []byte("value"), []byte{1, 2, 3, 4, 5})
	f.Fuzz(func(t *testing.T, key string, value, junk []byte) {
		writes, err := decodeRedo(encodeRedo([]Write{{key, value}}))
		if err != nil || len(writes) != 1 || writes[0].Key != key || string(writes[0].Value) != string(value) {
			t.Fatalf("got %v, %v", writes, err)
		}
		_, _ = decodeRedo(junk) // must not panic
	})
}
