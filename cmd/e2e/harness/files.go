package harness

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// TrySynced writes a file and syncs it.
func TrySynced(path, content string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = file.WriteString(content)
	return errors.Join(err, file.Sync(), file.Close())
}

// WriteSynced is TrySynced that has to succeed. It makes the file's directory if need be.
func WriteSynced(t testing.TB, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, TrySynced(path, content))
}

// WantContent ends the test unless a file holds exactly want.
func WantContent(t testing.TB, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Fatalf("%s holds %.40q (%d bytes), %v; want %.40q (%d bytes)", path, got, len(got), err, want, len(want))
	}
}

// RandomText returns size random bytes.
func RandomText(size int) string {
	b := make([]byte, size)
	_, _ = rand.Read(b)
	return string(b)
}

// DiskBytes is the room that dir takes, which for sparse files is less than their size.
func DiskBytes(dir string) (sum int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			sum += st.Blocks * 512
		}
		return nil
	})
	return sum
}
