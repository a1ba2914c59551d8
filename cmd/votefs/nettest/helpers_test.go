package nettest

import (
	"testing"

	"votefs/cmd/votefs/clustertest"
)

func TestMain(m *testing.M) { clustertest.Main(m) }

func check(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}
