package datadir

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

// FuzzOpen requires that a document either is refused untouched, or leads to a higher incarnation.
func FuzzOpen(f *testing.F) {
	for _, text := range []string{`{"format": 1, "data": 7}`, `{"format": 3}`, `{"format": 1, "data": 18446744073709551615}`, `{"data": null}`} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		path := t.TempDir()
		if err := os.WriteFile(filepath.Join(path, incarnationFile), text, 0o600); err != nil {
			t.Fatal(err)
		}
		var before *uint64
		_, _ = (&Dir{path: path}).Load(incarnationFile, &before)
		d, err := Open(path)
		if err != nil {
			if after, _ := os.ReadFile(filepath.Join(path, incarnationFile)); !bytes.Equal(after, text) {
				t.Errorf("%q was refused, and became %q", text, after)
			}
			return
		}
		defer d.Close()
		if before == nil || d.Incarnation() <= *before || d.Incarnation()>>runBits > MaxGeneration {
			t.Errorf("%q leads to incarnation %d", text, d.Incarnation())
		}
	})
}
