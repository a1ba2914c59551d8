package store

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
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
	writeAndClose(t, openForTest(t, dir), Write{"a", []byte("old")}, Write{"b", []byte("old")}, Write{redoKey, unfinished})
	for _, name := range []string{"00099.mem", "000099.vlog"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	d := openForTest(t, dir)
	defer d.Close()
	for key, want := range map[string]string{"a": "new", "b": "", redoKey: ""} {
		if got, err := d.Get(key); err != nil || string(got) != want {
			t.Errorf("%s is %q, not %q: %v", key, got, want, err)
		}
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	prefix, err := seal(&record.Prefix{Format: format + 1})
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
