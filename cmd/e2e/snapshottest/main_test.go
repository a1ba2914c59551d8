package snapshottest

import (
	"encoding/json"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
)

func TestMain(m *testing.M) { harness.MainParallel(m, 3) }

// contents makes one of everything, and describe prints it.
const (
	contents = `
mkdir -p dir/sub private
seq 1 90000 >dir/large
printf scrap | dd of=dir/large bs=1 seek=70000 conv=notrunc status=none
printf tail | dd of=sparse bs=1 seek=50000000 status=none
echo small >dir/sub/small; ln dir/sub/small link; ln -s dir/large symlink; mkfifo fifo
echo secret >private/file; chmod 700 private
setfattr -n user.colour -v green link; setfacl -m u:1234:rw dir/large; setfacl -d -m g:99:r dir/sub; chown 12:34 sparse
`
	describe = `
find . -mindepth 1 \( -type d -printf '%p %M %n %T@\n' -o -printf '%p %M %n %U:%G %s %b %T@ %l\n' \) | sort
find . -type f -exec sha1sum {} + | sort
getfattr -d link; getfacl -n dir/large dir/sub
`
	havoc = `
rm -r dir/sub private fifo; mv dir moved; mkdir -p fifo/new dir; echo more >>link; chmod 600 sparse; ln -sfn elsewhere symlink
printf other | dd of=moved/large bs=1 seek=100 conv=notrunc status=none
`
)

type cluster struct {
	*harness.Cluster
	t *testing.T
}

func start(t *testing.T, nodes int) cluster {
	t.Parallel()
	harness.RequirePrograms(t, "setfattr", "setfacl", "sqlite3")
	return cluster{harness.Start(t, nodes, harness.Options{}), t}
}

func (c cluster) try(node int, dir, script string) harness.Result {
	c.t.Helper()
	return harness.Exec(c.t, "bash", "-ec", "umask 022; export LC_ALL=C; cd '"+c.Mount(node)+"/"+dir+"'\n"+script)
}

func (c cluster) sh(node int, dir, script string) string {
	c.t.Helper()
	r := c.try(node, dir, script)
	if r.Code != 0 {
		c.t.Fatalf("%s\n%s", script, r.Stderr)
	}
	return r.Stdout
}

func (c cluster) fails(node int, dir, script, complaint string) {
	c.t.Helper()
	if r := c.try(node, dir, script); r.Code == 0 || !strings.Contains(r.Stderr, complaint) {
		c.t.Errorf("%s: got %+v, want %q", script, r, complaint)
	}
}

func (c cluster) do(node int, line string) string {
	c.t.Helper()
	r := c.Run(node, strings.Fields(line)...)
	if r.Code != 0 {
		c.t.Fatalf("votefs %s: %+v", line, r)
	}
	return r.Stdout
}

func (c cluster) refuses(line, complaint string) {
	c.t.Helper()
	if r := c.Run(0, strings.Fields(line)...); r.Code == 0 || !strings.Contains(r.Stderr, complaint) {
		c.t.Errorf("votefs %s: got %+v, want %q", line, r, complaint)
	}
}

func (c cluster) decode(line string, into any) {
	c.t.Helper()
	if err := json.Unmarshal([]byte(c.do(0, line+" --json")), into); err != nil {
		c.t.Fatal(err)
	}
}

func (c cluster) want(what, got, want string) {
	c.t.Helper()
	if got != want {
		c.t.Errorf("%s:\n%s\nwant:\n%s", what, got, want)
	}
}

func (c cluster) wantSound() {
	c.t.Helper()
	var report struct{ Containers []struct{ Findings []any } }
	c.decode("scrub", &report)
	for _, each := range report.Containers {
		if len(each.Findings) > 0 {
			c.t.Errorf("scrub finds %v", each.Findings)
		}
	}
}
