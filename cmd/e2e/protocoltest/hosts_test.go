package protocoltest

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

func (cl *cluster) check(err error) {
	cl.t.Helper()
	if err != nil {
		cl.t.Fatal(err)
	}
}

// pid asks the kernel who listens on node i's admin socket.
func (cl *cluster) pid(i int) int32 {
	cl.t.Helper()
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	cl.check(err)
	defer func() { _ = unix.Close(fd) }()
	cl.check(unix.Connect(fd, &unix.SockaddrUnix{Name: filepath.Join(cl.Data(i), "admin.sock")}))
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	cl.check(err)
	return peer.Pid
}

func (cl *cluster) host(i int) string {
	host, _, _ := net.SplitHostPort(cl.Address(i))
	return host
}

func (cl *cluster) ip(args ...string) string {
	cl.t.Helper()
	r := harness.Exec(cl.t, "ip", args...)
	if r.Code != 0 {
		cl.t.Fatalf("ip %v: %+v", args, r)
	}
	return strings.TrimSpace(r.Stdout)
}

// sever silently drops what passes between two groups of running nodes, by misdirecting its frames.
func (cl *cluster) sever(these, those []int) (heal func()) {
	cl.t.Helper()
	each := func(verb string, rest ...string) {
		for _, i := range these {
			for _, j := range those {
				for from, to := range map[int]int{i: j, j: i} {
					if cl.namespaces[from] == "" {
						cl.namespaces[from] = cl.ip("netns", "identify", fmt.Sprint(cl.pid(from)))
					}
					cl.ip(append([]string{"-n", cl.namespaces[from], "neigh", verb, cl.host(to), "dev", "eth0"}, rest...)...)
				}
			}
		}
	}
	each("replace", "lladdr", "02:00:00:00:00:01", "nud", "permanent")
	return func() { each("del") }
}

// useFence gives the segment a fence command that kills the present process of a or b, and returns a
// function that lists the nodes it was run for.
func (cl *cluster) useFence() (fenced func() string) {
	cl.t.Helper()
	dir := cl.t.TempDir()
	script := "#!/bin/sh\ncase $1 in\n"
	for _, i := range []int{a, b} {
		// The number may have gone to another process, if the node is dead already.
		script += fmt.Sprintf("%s) grep -qsF %s /proc/%d/cmdline && kill -KILL %[3]d;;\n", cl.Name(i), cl.Data(i), cl.pid(i))
	}
	script += fmt.Sprintf("esac\necho \"$1 at $VOTEFS_FENCE_HOST\" >>%s/log\n", dir)
	cl.check(os.WriteFile(dir+"/fence", []byte(script), 0o700))
	cl.do(a, "segment", "set", "default", "--proof", "fence", "--fence-command", dir+"/fence")
	return func() string {
		log, _ := os.ReadFile(dir + "/log")
		return strings.TrimSpace(string(log))
	}
}

// useTrusted makes the segment trusted. Its anchor is the host of a node that has come and gone.
func (cl *cluster) useTrusted() {
	cl.t.Helper()
	router := cl.Add("--role", "client", "--segment", "outside")
	cl.Stop(router)
	if out := cl.do(a, "segment", "set", "default", "--proof", "trusted", "--anchor", cl.host(router)); !strings.Contains(out, "assumes") {
		cl.t.Errorf("choosing trusted does not say what is assumed: %s", out)
	}
}
