package protocoltest

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// pair starts two machines with default settings.
func pair(t *testing.T) *cluster {
	t.Helper()
	cl := start(t, "", "")
	cl.write(a)
	cl.read(b)
	return cl
}

func TestEitherOfTwoCanBeStopped(t *testing.T) {
	cl := pair(t)
	for _, i := range []int{a, b} {
		cl.resumes(a+b-i, "stopping "+cl.Name(i), func() { cl.Stop(i) })
		cl.Restart(i)
		cl.read(i)
		cl.WaitHealthy()
	}
}

func TestTheSurvivorOfTwoIsReadOnlyUntilNodeDown(t *testing.T) {
	cl := pair(t)
	if r := cl.Run(b, "node", "down", "a"); r.Code == 0 || !strings.Contains(r.Stderr, "still answers") {
		t.Fatalf("node down of a running node: %+v", r)
	}
	cl.Kill(a)
	time.Sleep(provenBy)
	cl.read(b)
	if err := writeSynced(cl.file(b), "x"); !errors.Is(err, syscall.EROFS) {
		t.Fatalf("a write gave %v, want EROFS", err)
	}
	cl.says(b, "read-only", "votefs node down a")
	cl.resumes(b, "node down", func() { cl.do(b, "node", "down", "a") })
	cl.Restart(a)
	cl.read(a)
	cl.WaitHealthy()
}

func TestACutBetweenTwoLeavesNoWriter(t *testing.T) {
	cl := pair(t)
	cl.Cut(b)
	time.Sleep(provenBy)
	for _, i := range []int{a, b} {
		cl.cannotWrite(i)
		cl.read(i)
	}
	cl.resumes(b, "healing", func() { cl.Heal(b) })
	cl.read(a)
}

func TestAFenceLetsTheSurvivorTakeOver(t *testing.T) {
	cl := pair(t)
	wantFenced := func(got string, i int) {
		t.Helper()
		if want := cl.Name(i) + " at " + cl.host(i); got != want {
			t.Fatalf("fenced %q, want %q", got, want)
		}
	}
	fenced := cl.useFence()
	cl.resumes(b, "killing a", func() { cl.Kill(a) })
	wantFenced(fenced(), a)
	cl.Restart(a)
	cl.read(a)
	cl.WaitHealthy()

	// Both sides of a cut want to fence, and only one does.
	fenced = cl.useFence()
	cl.resumes(a, "cutting the link", func() { cl.Cut(b) })
	cl.Restart(b)
	cl.cannotRead(b)
	cl.cannotWrite(b)
	wantFenced(fenced(), b)
	cl.Heal(b)
	cl.read(b)
}

func TestATrustedSurvivorTakesOver(t *testing.T) {
	cl := pair(t)
	cl.useTrusted()
	cl.resumes(b, "killing a", func() { cl.Kill(a) })
	cl.Restart(a)
	cl.read(a)
	cl.WaitHealthy()

	cl.read(b)
	cl.resumes(a, "cutting off b", func() { cl.Cut(b) })
	cl.cannotRead(b)
	cl.cannotWrite(b)
	cl.Heal(b)
	cl.read(b)
}

func TestAForkUnderTrustedIsDetectedAndBothSidesKept(t *testing.T) {
	cl := pair(t)
	cl.useTrusted()
	heal := cl.sever([]int{a}, []int{b}) // both still reach the anchor
	side := func(i int) string { return filepath.Join(cl.Mount(i), "side") }
	for _, i := range []int{a, b} {
		harness.Eventually(t, func() error { return writeSynced(side(i), cl.Name(i)) })
		cl.seesBlock(i, i) // or after a restart it would be comatose, and wait for the other side
	}
	heal()
	kept := func() {
		t.Helper()
		for _, i := range []int{a, b} {
			cl.says(i, "forked")
			harness.Eventually(t, func() error {
				got, err := os.ReadFile(side(i))
				if errors.Is(err, os.ErrNotExist) || err == nil && string(got) != cl.Name(i) {
					t.Fatalf("the side of %s now holds %q, %v", cl.Name(i), got, err)
				}
				return err
			})
		}
	}
	kept()
	cl.Restart(a)
	cl.Restart(b)
	kept()
}
