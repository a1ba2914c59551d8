package servicetest

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// service is a node that runs as systemd would run it.
type service struct {
	t      *testing.T
	cmd    *exec.Cmd
	socket net.PacketConn
	heard  string
}

func startService(t *testing.T, settings ...string) *service {
	t.Helper()
	path := filepath.Join(harness.TempDir(t), "notify")
	socket, err := net.ListenPacket("unixgram", path)
	check(t, err)
	s := &service{t: t, cmd: exec.Command(harness.Binary(t), "serve"), socket: socket}
	s.cmd.Env = append(append(harness.Environ(), "NOTIFY_SOCKET="+path), settings...)
	s.cmd.Stderr = t.Output()
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(t, s.cmd.Start())
	t.Cleanup(func() {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		_ = socket.Close()
	})
	return s
}

// says listens until the node has said the phrase, for at most timeout.
func (s *service) says(phrase string, timeout time.Duration) bool {
	check(s.t, s.socket.SetReadDeadline(time.Now().Add(timeout)))
	for message := make([]byte, 4096); !strings.Contains(s.heard, phrase); {
		n, _, err := s.socket.ReadFrom(message)
		if err != nil {
			return false
		}
		s.heard += string(message[:n]) + "\n"
	}
	return true
}

func (s *service) await(phrase string) {
	s.t.Helper()
	if !s.says(phrase, time.Minute) {
		s.t.Fatalf("the node has not said %q, only:\n%s", phrase, s.heard)
	}
}

func (s *service) stop() {
	s.t.Helper()
	check(s.t, s.cmd.Process.Signal(syscall.SIGTERM))
	s.await("STOPPING=1")
	check(s.t, s.cmd.Wait())
}

func TestReadyOnlyOnceTheMountAnswers(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	harness.WriteSynced(t, c.Mount(0)+"/f", "kept")
	for i := range c.Size() {
		c.Kill(i)
	}
	data := "VOTEFS_DATA=" + c.Data(0)

	s := startService(t, data)
	s.await("STATUS=Waiting for a write quorum for " + c.Mount(0))
	s.await("EXTEND_TIMEOUT_USEC=")
	if s.says("READY=1", 2*time.Second) {
		t.Fatal("ready with one vote of three")
	}
	s.stop()

	s = startService(t, data, "VOTEFS_READY_TIMEOUT=300ms")
	s.await("READY=1\nSTATUS=Started without a quorum")
	s.stop()

	s = startService(t, data)
	s.await("STATUS=Waiting")
	c.Restart(1)
	s.await("READY=1\nSTATUS=Serving")
	if !c.Status(0).Root().Writable {
		t.Error("ready, and not writable")
	}
	harness.WantContent(t, c.Mount(0)+"/f", "kept")
	harness.WriteSynced(t, c.Mount(0)+"/g", "new")
	s.stop()

	// A node with no mount keeps nothing waiting.
	c.Kill(1)
	check(t, os.Remove(c.Data(0)+"/mount.json"))
	s = startService(t, data)
	s.await("READY=1\nSTATUS=Serving")
	s.stop()
}
