package formattest

import (
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
	"votefs/store"
)

const (
	extract     = " | tar --xattrs --xattrs-include='*' --acls -xp"
	fingerprint = `find . -printf '%p %s %T@ %C@\n' | sort; find . -type f -exec sha1sum {} + | sort`
)

func export(t *testing.T, c *harness.Cluster, node int) string {
	return "set -o pipefail; " + harness.Binary(t) + " export --data " + c.Data(node)
}

func TestEveryFormatIsExportedUntouched(t *testing.T) {
	for format := 1; format <= store.Format; format++ {
		c := unpack(t, format)
		before, want := shell(t, c.Data(0), fingerprint), shell(t, t.TempDir(), contents+late+describe)
		if got := shell(t, t.TempDir(), export(t, c, 0)+extract+describe); got != want {
			t.Errorf("format %d gives\n%s\nand should give\n%s", format, got, want)
		}
		if shell(t, c.Data(0), fingerprint) != before {
			t.Errorf("format %d: the data directory has changed", format)
		}
	}
}

func TestAnExportNamesWhatItsCopyLacks(t *testing.T) {
	c := harness.Start(t, 3, harness.Options{})
	for _, line := range []string{"container create /own --votes a=1", "container create /other --votes b=1", "container set / --votes a=1,b=1,c=1 --witness c --yes"} {
		if r := c.Run(0, strings.Fields(line)...); r.Code != 0 {
			t.Fatalf("%s: %+v", line, r)
		}
	}
	shell(t, c.Mount(0), "echo outer >file; echo inner >own/file; truncate -s 1T own/hole; sync file own/file")
	if r := c.Run(0, "export"); r.Code != 1 || !strings.Contains(r.Stderr, "in use") {
		t.Errorf("on a running node: %+v", r)
	}
	for node := range 3 {
		c.Kill(node)
	}
	if got := shell(t, t.TempDir(), export(t, c, 0)+" /own"+extract+"; cat file; stat -c '%s %b' hole"); got != "inner\n1099511627776 0\n" {
		t.Errorf("the inner container gives %q", got)
	}
	for node, complaint := range map[int]string{0: "other: this node has no copy", 2: "file: this copy lacks 6 of its bytes"} {
		if r := c.Run(node, "export"); r.Code != 1 || !strings.Contains(r.Stderr, complaint) {
			t.Errorf("on %s: exit %d, %s", c.Name(node), r.Code, r.Stderr)
		}
	}
}
