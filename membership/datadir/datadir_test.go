package datadir

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func mustOpen(t *testing.T, path string) *Dir {
	t.Helper()
	d, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return d
}

func wantRefusal(t *testing.T, path, phrase string) {
	t.Helper()
	if _, err := Open(path); err == nil || !strings.Contains(err.Error(), phrase) {
		t.Fatalf("Open = %v, want an error saying %q", err, phrase)
	}
}

func TestDocumentsAndIncarnationsOutliveARestart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "data")
	first := mustOpen(t, path)
	if err := first.Save("x.json", "kept"); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, path, "in use")
	first.Close()

	second := mustOpen(t, path)
	if first.Incarnation() != 1 || second.Incarnation() != 2 {
		t.Errorf("incarnations %d and %d, want 1 and 2", first.Incarnation(), second.Incarnation())
	}
	var got string
	if found, err := second.Load("x.json", &got); !found || got != "kept" {
		t.Errorf("Load = %q, %v, %v", got, found, err)
	}
}

func TestRefusalsLeaveTheDirectoryUntouched(t *testing.T) {
	for phrase, content := range map[string]string{"upgrade votefs": `{"format": 2, "data": 1}`, "damaged": `{"form`} {
		path := t.TempDir()
		d := mustOpen(t, path)
		d.Close()
		before, _ := os.ReadFile(d.Path(incarnationFile))
		if err := os.WriteFile(d.Path("x.json"), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		wantRefusal(t, path, phrase)
		if after, _ := os.ReadFile(d.Path(incarnationFile)); string(after) != string(before) {
			t.Errorf("the incarnation changed from %s to %s", before, after)
		}
	}
}

func TestSomeoneElsesDirectoryIsRefused(t *testing.T) {
	path := t.TempDir()
	if err := os.WriteFile(filepath.Join(path, "thesis.tex"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, path, "not empty")
	if entries, _ := os.ReadDir(path); len(entries) != 1 {
		t.Errorf("the directory now holds %v", entries)
	}
}
