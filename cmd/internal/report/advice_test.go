package report

import "testing"

func TestAPathInAdviceIsOneWordToAShell(t *testing.T) {
	for path, want := range map[string]string{"/db-1": "/db-1", "/a b;c": "'/a b;c'", "/it's": `'/it'\''s'`} {
		if got := shellWord(path); got != want {
			t.Errorf("%q became %s", path, got)
		}
	}
}
