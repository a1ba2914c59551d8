package servicetest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

// installHelper adds mount.votefs to /sbin, as this process and its children see it.
func installHelper(t *testing.T) {
	t.Helper()
	harness.RequirePrograms(t, "mount", "unshare")
	if os.Getenv(privateVariable) == "" {
		t.Fatal("there is no private mount namespace")
	}
	dir := harness.TempDir(t)
	check(t, os.Symlink(harness.Binary(t), filepath.Join(dir, "mount.votefs")))
	check(t, syscall.Mount("overlay", "/sbin", "overlay", syscall.MS_RDONLY, "lowerdir="+dir+":/sbin"))
	t.Cleanup(func() { check(t, syscall.Unmount("/sbin", syscall.MNT_DETACH)) })
}

func TestFstab(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	installHelper(t)
	must(t, harness.Binary(t), "container", "create", "/photos", "--votes", "a=1", "--data", c.Data(0))
	harness.WriteSynced(t, c.Mount(0)+"/photos/cat", "#!/bin/sh\n")
	check(t, os.Chmod(c.Mount(0)+"/photos/cat", 0o755))
	dir := harness.TempDir(t)
	whole, photos, fstab := dir+"/whole", dir+"/photos", dir+"/fstab"
	check(t, errors.Join(os.Mkdir(whole, 0o755), os.Mkdir(photos, 0o755)))
	setFstab := func(options string) {
		check(t, os.WriteFile(fstab, fmt.Appendf(nil, `
votefs %s votefs defaults,_netdev,noatime,x-systemd.requires=votefs.service,data=%[3]s,%[4]s 0 0
votefs %[2]s votefs ro,noexec,_netdev,container=/photos,data=%[3]s,%[4]s 0 0
`, whole, photos, c.Data(0), options), 0o644))
	}
	mountAll := []string{"--all", "--no-mtab", "--fstab", fstab}
	wantBoth := func() {
		t.Helper()
		check(t, hasMounts(dir, 2))
		harness.WantContent(t, photos+"/cat", "#!/bin/sh\n")
		harness.WriteSynced(t, whole+"/note", "")
		must(t, whole+"/photos/cat")
		if err := exec.Command(photos + "/cat").Run(); !errors.Is(err, syscall.EACCES) {
			t.Fatalf("running a program where it is noexec: %v", err)
		}
		if err := os.WriteFile(photos+"/dog", nil, 0o644); !errors.Is(err, syscall.EROFS) {
			t.Fatalf("writing where it is ro: %v", err)
		}
	}
	unmountBoth := func() {
		t.Helper()
		must(t, "umount", whole, photos)
		c.Stop(0)
		c.Restart(0)
		check(t, hasMounts(dir, 0))
	}

	t.Log("asking twice makes one mount, and umount makes way at once, even with a file open")
	setFstab("nofail")
	must(t, "mount", mountAll...)
	must(t, "mount", mountAll...)
	check(t, os.Mkdir(dir+"/votefs", 0o755)) // which mount takes for the source
	must(t, "env", "--chdir", dir, "mount", "--no-mtab", "-t", "votefs", "votefs", "whole", "-o", "data="+c.Data(0))
	wantBoth()
	open, err := os.Open(photos + "/cat")
	check(t, err)
	must(t, "umount", "--lazy", whole, photos)
	must(t, "mount", mountAll...)
	wantBoth()
	check(t, open.Close())

	t.Log("the mounts outlast the node, but not the machine's run")
	c.Restart(0)
	wantBoth()
	c.Stop(0)
	remembered, err := os.ReadFile(c.Data(0) + "/mounts.json")
	check(t, err)
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	check(t, err)
	check(t, os.WriteFile(c.Data(0)+"/mounts.json", []byte(strings.ReplaceAll(string(remembered), strings.TrimSpace(string(boot)), "earlier")), 0o600))
	c.Restart(0)
	check(t, hasMounts(dir, 0))

	t.Log("mount waits for a node that is not up yet, and fails if it does not come")
	c.Stop(0)
	setFstab("wait=0")
	if r := harness.Exec(t, "mount", mountAll...); r.Code != 32 || !strings.Contains(r.Stderr, "no node answers in "+c.Data(0)) {
		t.Fatalf("with no node: %+v", r)
	}
	setFstab("wait=1m")
	early := exec.CommandContext(t.Context(), "mount", mountAll...)
	check(t, early.Start())
	c.Restart(0)
	check(t, early.Wait())
	wantBoth()
	unmountBoth()

	t.Log("with nofail, a node that comes too late makes the mounts itself")
	c.Stop(0)
	setFstab("wait=0,nofail")
	must(t, "mount", mountAll...)
	c.Restart(0)
	harness.Eventually(t, func() error { return hasMounts(dir, 2) })
	wantBoth()
	unmountBoth()
}

func TestTheMountsOfARemovedContainerGo(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	dir := harness.TempDir(t)
	must(t, harness.Binary(t), "container", "create", "/old", "--votes", "a=1,b=1", "--data", c.Data(1))
	must(t, harness.Binary(t), "mount", dir, "--container", "/old", "--data", c.Data(1))
	check(t, hasMounts(dir, 1))
	must(t, harness.Binary(t), "container", "remove", "/old", "--data", c.Data(0))
	harness.Eventually(t, func() error { return hasMounts(dir, 0) })
	c.Stop(1)
	c.Restart(1)
	if log := c.Log(1); strings.Count(log, dir) != 1 || !strings.Contains(log, "its container has been removed") {
		t.Errorf("want one line about the mount:\n%s", log)
	}
}
