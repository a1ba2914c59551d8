package servicetest

import (
	"flag"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
)

var long = flag.Bool("long", false, "build and examine the package too")

func TestThePackage(t *testing.T) {
	if !*long {
		t.Skip("needs -long")
	}
	harness.RequirePrograms(t, "dpkg-deb", "systemd-analyze", "man", "bash")
	dir := t.TempDir()
	build := exec.CommandContext(t.Context(), "../../../scripts/package", dir, runtime.GOARCH)
	build.Stderr = t.Output()
	check(t, build.Run())
	must(t, "dpkg-deb", "--extract", dir+"/votefs_"+runtime.GOARCH+".deb", dir+"/root")
	binary := dir + "/root/usr/bin/votefs"

	notices, err := os.ReadFile(dir + "/root/usr/share/doc/votefs/copyright")
	check(t, err)
	for _, module := range regexp.MustCompile(`(?m)^\tdep\t(\S+)\t(\S+)`).FindAllStringSubmatch(must(t, "go", "version", "-m", binary), -1) {
		if !strings.Contains(string(notices), "==== "+module[1]+"@"+module[2]+"\n") {
			t.Errorf("the package lacks the licence of %s", module[1])
		}
	}

	unit, err := os.ReadFile(dir + "/root/lib/systemd/system/votefs.service")
	check(t, err)
	if hiding := regexp.MustCompile(`(?m)^(Private|Protect|\w+Paths=|MountFlags|DynamicUser).*`).Find(unit); hiding != nil {
		t.Errorf("%s would hide the mounts", hiding)
	}
	check(t, os.WriteFile(dir+"/votefs.service", []byte(strings.Replace(string(unit), "=/usr/bin/votefs", "="+binary, 1)), 0o644))
	for _, line := range []string{
		"systemd-analyze verify --man=no " + dir + "/votefs.service",
		"man --warnings -l " + dir + "/root/usr/share/man/man1/votefs.1.gz",
	} {
		if r := harness.Exec(t, "bash", "-c", line); r.Code != 0 || r.Stderr != "" {
			t.Errorf("%s: exit %d: %s", line, r.Code, r.Stderr)
		}
	}
	const complete = `. "$1"; COMP_LINE='votefs node rep' COMP_POINT=15; _votefs "$2"; echo "${COMPREPLY[@]}"`
	if got := must(t, "bash", "-c", complete, "-", dir+"/root/usr/share/bash-completion/completions/votefs", binary); got != "replace\n" {
		t.Errorf("bash completes `node rep` to %q", got)
	}
}
