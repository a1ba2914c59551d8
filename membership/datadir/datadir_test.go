package datadir

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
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
	if second.Incarnation() <= first.Incarnation() {
		t.Errorf("incarnations %d and %d, want them to rise", first.Incarnation(), second.Incarnation())
	}
	var got string
	if found, err := second.Load("x.json", &got); !found || got != "kept" {
		t.Errorf("Load = %q, %v, %v", got, found, err)
	}
}

func TestIncarnationsRiseWhateverTheClockAndTheImage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // whose clock starts in 2000
		const year = 365 * 24 * time.Hour
		path, last := t.TempDir(), uint64(0)
		start := func(why string, generation uint64) {
			t.Helper()
			d := mustOpen(t, path)
			defer d.Close()
			if err := d.BeginGeneration(generation); err != nil || d.Incarnation() <= last || d.Incarnation()>>runBits != generation {
				t.Fatalf("%s: incarnation %d follows %d, %v", why, d.Incarnation(), last, err)
			}
			last = d.Incarnation()
		}
		start("with an unset clock", 0)
		start("with an unset clock, again", 0)
		time.Sleep(30 * year)
		image, _ := os.ReadFile(filepath.Join(path, incarnationFile))
		start("with a good clock", 0)
		start("in the same second", 0)
		time.Sleep(time.Minute)
		if err := os.WriteFile(filepath.Join(path, incarnationFile), image, 0o600); err != nil {
			t.Fatal(err)
		}
		start("from an old image", 0)
		time.Sleep(200 * year)
		start("with an absurd clock", 0)
		path = t.TempDir()
		start("in a new directory, whose clock is no help", 1)
		start("after that", 1)
	})
}

func TestRefusalsLeaveTheDirectoryUntouched(t *testing.T) {
	for phrase, content := range map[string]string{"upgrade votefs": `{"format": 3, "data": 1}`, "damaged": `{"form`} {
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
