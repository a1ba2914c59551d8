package commands

import (
	"runtime/debug"
	"testing"
)

func TestTheReleaseComesFromTheBuild(t *testing.T) {
	for stamp, want := range map[string]string{
		"v0.3.0":                               "0.3.0",
		"v0.3.0+dirty":                         "0.3.0+dirty",
		"v0.3.1-0.20270102030405-0123456789ab": "0.3.1-0.20270102030405-0123456789ab",
		"v0.0.0-20270102030405-0123456789ab":   "0.1.0+20270102030405-0123456789ab",
		"(devel)":                              "0.1.0+unknown",
		"":                                     "0.1.0+unknown",
	} {
		if got := releaseOf(debug.Module{Version: stamp}); got != want {
			t.Errorf("a build stamped %q is release %q, want %q", stamp, got, want)
		}
	}
}
