package formattest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"votefs/cmd/e2e/harness"
	"votefs/store"
	"votefs/store/record"
)

var recording = flag.Bool("record", false, "make the fixture of the present format, if there is none")

func TestMain(m *testing.M) { harness.Main(m) }

// contents makes one of everything that a filesystem stores.
const contents = `
mkdir -p dir/sub many
seq 1 30000 >dir/large
printf 'scrap' | dd of=dir/large bs=1 seek=70000 conv=notrunc status=none
printf 'tail' | dd of=sparse bs=1 seek=5000000 status=none
echo small >dir/sub/small
ln dir/sub/small link
ln -s dir/large symlink
mkfifo fifo
for i in $(seq 200); do echo "$i" >"many/$i"; done
rm many/1?
setfattr -n user.colour -v green link
setfacl -m u:1234:rw dir/large
setfacl -d -m g:99:r dir/sub
chown 12:34 sparse
find . -mindepth 1 -exec touch -h -d @1700000000.5 {} +
`

// late is a change that stays in the journal.
const late = `echo late >>link; touch -d @1700000001 link`

// describe prints all of that.
const describe = `
find . -mindepth 1 \( -type d -printf '%p %M %n %T@\n' -o -printf '%p %M %n %U:%G %s %T@ %l\n' \) | sort
find . -type f -exec sha1sum {} + | sort
getfattr -d link; getfacl -n dir/large dir/sub
`

func shell(t *testing.T, dir, script string) string {
	t.Helper()
	r := harness.Exec(t, "bash", "-ec", "umask 022; export LC_ALL=C; cd "+dir+"\n"+script)
	if r.Code != 0 {
		t.Fatalf("%s\n%s", script, r.Stderr)
	}
	return r.Stdout
}

func journalOf(c *harness.Cluster) string {
	return filepath.Join(c.Data(0), "containers", "root", "journal")
}

func fixture(t *testing.T, format int) string {
	path, err := filepath.Abs(fmt.Sprintf("testdata/format-%d.tar.gz", format))
	if err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(path); err == nil || !*recording || format != store.Format {
		return path
	}
	c, image := harness.Start(t, 1, harness.Options{}), t.TempDir()
	shell(t, c.Mount(0), contents)
	c.Stop(0)
	shell(t, c.Data(0), "cp -r *.json containers "+image)
	c.Restart(0)
	shell(t, c.Mount(0), late+"; sync link")
	c.Kill(0)
	shell(t, image, fmt.Sprintf("cp %s containers/root; cp %s/incarnation.json .; rm -f listen.json mount*.json; tar --owner=0 --group=0 -czf %s *", journalOf(c), c.Data(0), path))
	return path
}

// unpack leaves a stopped node with the fixture for its data directory.
func unpack(t *testing.T, format int) *harness.Cluster {
	harness.RequirePrograms(t, "setfattr", "setfacl")
	path := fixture(t, format)
	c := harness.Start(t, 1, harness.Options{})
	c.Stop(0)
	shell(t, c.Data(0), "rm -r *; tar -xzf "+path)
	return c
}

func TestEveryFormatOpensWhole(t *testing.T) {
	for format := 1; format <= store.Format; format++ {
		c, local := unpack(t, format), t.TempDir()
		c.Restart(0, "--listen", c.Address(0), "--mount", c.Mount(0))
		want := shell(t, local, contents+late+describe)
		if got := shell(t, c.Mount(0), describe); got != want {
			t.Errorf("format %d holds\n%s\nand should hold\n%s", format, got, want)
		}
		harness.WriteSynced(t, filepath.Join(c.Mount(0), "dir", "new"), "text")
		if r := c.Run(0, "scrub"); r.Code != 0 {
			t.Errorf("format %d: %s%s", format, r.Stdout, r.Stderr)
		}
	}
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	c := unpack(t, store.Format)
	journal, err := os.ReadFile(journalOf(c))
	if err != nil {
		t.Fatal(err)
	}
	for _, head := range [][]byte{journal[:4096], journal[4096:8192]} { // as docs/reference/format.md lays them out
		head[16+len("votefs store\n")]++
		binary.BigEndian.PutUint32(head, record.Checksum(head[4:16+binary.BigEndian.Uint32(head[4:])]))
	}
	if err := os.WriteFile(journalOf(c), journal, 0o600); err != nil {
		t.Fatal(err)
	}
	before := filesIn(t, filepath.Dir(journalOf(c)))
	c.Restart(0, "--listen", c.Address(0), "--mount", c.Mount(0))
	if r := c.Run(0, "status"); !strings.Contains(r.Stdout, "use a newer votefs") {
		t.Errorf("status says\n%s", r.Stdout)
	}
	c.Stop(0)
	if !maps.EqualFunc(before, filesIn(t, filepath.Dir(journalOf(c))), bytes.Equal) {
		t.Error("the store has been changed")
	}
}

func filesIn(t *testing.T, dir string) map[string][]byte {
	files := map[string][]byte{}
	if err := filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			files[path], err = os.ReadFile(path)
		}
		return err
	}); err != nil || len(files) == 0 {
		t.Fatal(errors.Join(err, fs.ErrNotExist))
	}
	return files
}
