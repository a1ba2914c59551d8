package protocoltest

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// pause stops the coordinator, which holds the file's lock, until another node has overwritten the
// file. Calls that reach it meanwhile are the first that it handles on waking.
func (cl *cluster) pause() {
	cl.t.Helper()
	sleeper := cl.Coordinator()
	other := a
	if sleeper == a {
		other = b
	}
	cl.write(sleeper)
	cl.resumes(other, "pausing "+cl.Name(sleeper), func() { cl.Signal(sleeper, syscall.SIGSTOP) })

	var got []byte
	read, wrote := make(chan error, 1), make(chan error, 1)
	go func() {
		var err error
		got, err = os.ReadFile(cl.file(sleeper))
		read <- err
	}()
	go func() { wrote <- writeSynced(filepath.Join(cl.Mount(sleeper), "late"), cl.latest) }()
	time.Sleep(100 * time.Millisecond)
	cl.Signal(sleeper, syscall.SIGCONT)
	if err := <-read; err == nil && string(got) != cl.latest || err != nil && !errors.Is(err, syscall.EIO) {
		cl.t.Fatalf("on waking, %s read %q, %v; want %q", cl.Name(sleeper), got, err, cl.latest)
	}
	if <-wrote == nil {
		harness.Eventually(cl.t, func() (err error) {
			got, err = os.ReadFile(filepath.Join(cl.Mount(other), "late"))
			return err
		})
		if string(got) != cl.latest {
			cl.t.Fatalf("%s synced %q on waking, and %s reads %q", cl.Name(sleeper), cl.latest, cl.Name(other), got)
		}
	}
	cl.WaitHealthy()
	cl.read(sleeper)
	cl.read(other)
}

// One cluster serves all, so this also changes the protocol while it runs.
func TestAPausedNodeDoesNoHarm(t *testing.T) {
	cl := start(t, "", "", "")
	for _, rules := range []string{"weighted", "dynamic", "optimistic", "topological", "optimistic-topological", "ghosts -r 1 -w 3", "dynamic-ghosts"} {
		t.Log(rules)
		cl.setRules("--protocol " + rules)
		cl.pause()
	}
}

func TestAPausedNodeOfATrustedPairDoesNoHarm(t *testing.T) {
	slow(t)
	cl := pair(t)
	cl.useTrusted()
	for range 2 {
		cl.pause()
	}
}
