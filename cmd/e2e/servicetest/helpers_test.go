package servicetest

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"

	"votefs/cmd/e2e/harness"
)

const privateVariable = "SERVICETEST_HAS_ITS_OWN_MOUNTS"

// TestMain moves to a mount namespace of its own, where tests may cover /sbin.
func TestMain(m *testing.M) {
	if os.Getenv(privateVariable) != "" {
		dropInheritedMounts()
	} else if unshare, err := exec.LookPath("unshare"); err == nil && exec.Command(unshare, "--mount", "true").Run() == nil {
		argv := append([]string{unshare, "--mount", "--propagation=private"}, os.Args...)
		panic(syscall.Exec(unshare, argv, append(os.Environ(), privateVariable+"=1")))
	}
	// The tests mostly wait for leases and timeouts, so cores are not the limit.
	_ = flag.Set("test.parallel", "4")
	harness.Main(m)
}

// dropInheritedMounts lets go of this namespace's copies of other votefs mounts,
// which would keep those alive after their owners have unmounted them.
func dropInheritedMounts() {
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.votefs"))
	for _, m := range mounts {
		_ = syscall.Unmount(m.Mountpoint, syscall.MNT_DETACH)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must runs a program that has to succeed, and returns its output.
func must(t *testing.T, program string, args ...string) string {
	t.Helper()
	r := harness.Exec(t, program, args...)
	if r.Code != 0 {
		t.Fatalf("%s %s: %+v", program, strings.Join(args, " "), r)
	}
	return r.Stdout
}

func hasMounts(dir string, want int) error {
	if got := harness.Mounts(dir); len(got) != want {
		return fmt.Errorf("the mounts are %v, want %d", got, want)
	}
	return nil
}
