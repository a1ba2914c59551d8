package snapshottest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

type listing struct {
	Snapshots []struct {
		Name, Scheduled string
		FreesBytes      int64 `json:"frees_bytes"`
	}
}

func TestASnapshotShowsTheTreeAsItWas(t *testing.T) {
	c := start(t, 3)
	c.fails(0, "", "ls .snapshots", "No such file")
	c.sh(0, "", contents)
	before := c.sh(0, "", describe)
	c.do(1, "snapshot create / one")
	c.sh(2, "", havoc)
	for node := range 3 {
		c.want("the snapshot", c.sh(node, ".snapshots/one", describe), before)
	}
	c.want("a walk of the live tree", c.sh(0, "", "ls -A; find . -name 'sm*'"), "dir\nfifo\nlink\nmoved\nsparse\nsymlink\n")
	c.want("the way up", c.sh(0, ".snapshots/one/dir", "ls ../..; pwd -P; flock large true"), "one\n"+c.Mount(0)+"/.snapshots/one/dir\n")
	for _, change := range []string{"echo >>one/link", "rm one/link", "touch one/new", "mkdir two", "rmdir one", "chmod 777 . ", "mv one two"} {
		c.fails(1, ".snapshots", change, "Read-only file system")
	}
	asNobody := "setpriv --reuid 65534 --regid 65534 --clear-groups cat "
	c.want("a user's read", c.sh(0, ".snapshots", asNobody+"one/link"), "small\n")
	c.fails(0, ".snapshots", asNobody+"one/private/file", "Permission denied")

	held, err := os.Open(filepath.Join(c.Mount(1), ".snapshots/one/dir/large"))
	if err != nil {
		t.Fatal(err)
	}
	defer held.Close()
	c.Reload(1)
	c.want("a file held through a restart", c.sh(1, "", fmt.Sprintf("tail -n 1 </proc/%d/fd/%d", os.Getpid(), held.Fd())), "90000\n")
	c.refuses("snapshot create / one", "already")
	c.refuses("snapshot create / a/b", "cannot name")
	c.refuses("snapshot create /typo", "no /typo")
	c.wantSound()
	c.do(0, "snapshot remove / one")
	c.want("what is left", c.sh(1, "", "ls .snapshots"), "")
	c.refuses("snapshot remove / one", "no such snapshot")
}

func TestARealEntryHidesTheSnapshots(t *testing.T) {
	c := start(t, 1)
	c.sh(0, "", "mkdir .snapshots; echo real >.snapshots/file")
	c.do(0, "snapshot create / one")
	c.want("the entry", c.sh(0, "", "ls .snapshots; mv .snapshots aside; cat .snapshots/one/.snapshots/file"), "file\nreal\n")
}

// Two hosts take turns to raise a number, each in its own file, and never sync.
func TestASnapshotIsOfOneInstant(t *testing.T) {
	c := start(t, 3)
	c.sh(0, "", "truncate -s 0 0 1; sqlite3 db 'create table t (n); insert into t values (0), (0)'")
	var stop atomic.Bool
	var rounds atomic.Int64
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop.Store(true)
	writers.Go(func() {
		for n := int64(1); !stop.Load(); n++ {
			for node := range 2 {
				if err := os.Truncate(filepath.Join(c.Mount(node), fmt.Sprint(node)), n); err != nil {
					t.Error(err)
				}
			}
			rounds.Store(n)
		}
	})
	writers.Go(func() {
		for !stop.Load() {
			c.try(2, "", "yes 'begin; update t set n = n + 1 where rowid = 1; update t set n = n - 1 where rowid = 2; commit;' | head -n 20 | sqlite3 db")
		}
	})
	for i := range 8 {
		least := rounds.Load()
		c.do(i%3, fmt.Sprint("snapshot create / ", i))
		var first, second int64
		_, _ = fmt.Sscan(c.sh(2, fmt.Sprint(".snapshots/", i), "stat -c %s 0 1"), &first, &second)
		if second < least || first != second && first != second+1 {
			t.Errorf("snapshot %d has %d and %d, after %d had returned", i, first, second, least)
		}
		c.want("the database", c.sh(1, "", fmt.Sprintf("mkdir r%d; cp .snapshots/%[1]d/db* r%[1]d; sqlite3 r%[1]d/db 'pragma integrity_check; select sum(n) from t'", i)), "ok\n0\n")
	}
}

func TestRestoreAndDiff(t *testing.T) {
	c := start(t, 2)
	c.sh(0, "", "mkdir top; cd top"+contents)
	before := c.sh(0, "top", describe)
	c.do(0, "snapshot create / one")
	c.want("no change", c.do(0, "snapshot diff / one"), "")
	c.sh(1, "top", havoc+"touch $'odd\\nname'")
	c.do(0, "snapshot create / two")
	want := "D dir/large,D dir/sub,D dir/sub/small,M fifo,A fifo/new,M link,A moved,A moved/large,A \"odd\\nname\",D private,D private/file,M sparse,M symlink,"
	want = strings.NewReplacer(" ", "\t", ",", "\n").Replace(want)
	c.want("the diff", c.do(1, "snapshot diff /top one two"), want)
	c.want("the diff with now", c.do(1, "snapshot diff "+c.Mount(1)+"/top one"), want)
	c.want("the diff backwards", c.do(1, "snapshot diff /top/moved two one"), "D\t.\nD\tlarge\n")

	c.do(1, "snapshot restore /top one --to /copy")
	c.want("the new tree", c.sh(0, "copy", describe), before)
	c.refuses("snapshot restore /top one --to /copy", "exists")
	c.refuses("snapshot restore /top/moved one", "no /top/moved")
	c.do(1, "snapshot restore /top/dir/sub/small one")
	c.want("a file whose directory had gone", c.sh(0, "top", "cat dir/sub/small"), "small\n")
	c.do(0, "snapshot restore /top one")
	c.want("the restored tree", c.sh(1, "top", describe), before)
	c.do(0, "snapshot remove / one")
	c.do(0, "snapshot remove / two")
	c.do(0, "clone /top /top/dir/again")
	c.want("a clone", c.sh(1, "top/dir/again", describe), before)
	c.wantSound()
}

func TestCopiesShareBytesAndRemovalGivesThemBack(t *testing.T) {
	const size = 96 << 20
	c := start(t, 1)
	used := func() int64 { return harness.DiskBytes(c.Data(0)) }
	sum := c.sh(0, "", fmt.Sprintf("head -c %d /dev/urandom >file; sync file; sha1sum <file", size))
	alone := used()
	c.do(0, "snapshot create / one")
	c.sh(0, "", "cp file copy; cp .snapshots/one/file old; rm file; sync copy")
	c.do(0, "clone /copy /clone")
	if grown := used() - alone; grown > size/4 {
		t.Errorf("three copies have taken %d bytes", grown)
	}
	c.want("the copies", c.sh(0, "", "sha1sum <copy; sha1sum <old; sha1sum <clone; rm copy old clone"), sum+sum+sum)
	harness.Eventually(t, func() error {
		var list listing
		if c.decode("snapshot list /", &list); list.Snapshots[0].FreesBytes != size {
			return fmt.Errorf("the list says %+v", list)
		}
		return nil
	})
	c.want("the snapshot", c.sh(0, ".snapshots/one", "sha1sum <file"), sum)
	c.do(0, "snapshot remove / one")
	harness.Eventually(t, func() error {
		if used() > alone-size/2 {
			return fmt.Errorf("%d bytes are in use, and %d were with the file", used(), alone)
		}
		return nil
	})
}

func TestCopyFileRangeAtAnyOffsets(t *testing.T) {
	c := start(t, 1)
	model := []byte(harness.RandomText(400_000))
	clear(model[100_000:300_000])
	f, err := os.Create(filepath.Join(c.Mount(0), "f"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	_, _ = f.Write(model[:100_000])
	_, _ = f.WriteAt(model[300_000:], 300_000) // the comparison shows any failure
	for _, copying := range [][3]int64{{1, 400_000, 399_999}, {90_000, 350_001, 140_000}, {65_536, 0, 65_536}, {700_000, 900_000, 1 << 17}, {5, 70_000, 3}} {
		from, to := copying[0], copying[1]
		part := append([]byte(nil), model[from:min(from+copying[2], int64(len(model)))]...)
		model = append(model, make([]byte, max(0, int(to)+len(part)-len(model)))...)
		copy(model[to:], part)
		if n, err := unix.CopyFileRange(int(f.Fd()), &from, int(f.Fd()), &to, int(copying[2]), 0); n != len(part) {
			t.Fatalf("%v: %d, %v", copying, n, err)
		}
	}
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
	harness.WantContent(t, f.Name(), string(model))
	c.wantSound()
}

func TestASnapshotOutlivesEveryDisk(t *testing.T) {
	c := start(t, 4)
	c.do(0, "container set / --votes a=1,b=1,c=1 --witness c --yes")
	c.sh(0, "", contents)
	before := c.sh(0, "", describe)
	c.Kill(1) // it hears of the snapshot, and of all that follows, by repair
	c.do(0, "snapshot create / one")
	c.sh(0, "", havoc+"rm -r ./*; sync .")
	c.Restart(1)
	c.WaitHealthy()
	c.do(0, "container set / --votes b=1 --witness none --yes")
	c.do(0, "container set / --votes d=1 --yes")
	for node := range 3 {
		c.Kill(node)
	}
	c.want("the snapshot", c.sh(3, ".snapshots/one", describe), before)
}

func TestTheScheduleKeepsItsOwnSnapshots(t *testing.T) {
	c := start(t, 3)
	c.do(0, "snapshot create / mine")
	c.do(0, "snapshot schedule / --hourly 1 --weekly 1")
	c.refuses("snapshot schedule / --daily 999", "at most 1000")
	tiers := func() (tiers []string, hourly string) {
		var list listing
		c.decode("snapshot list /", &list)
		for _, s := range list.Snapshots {
			if tiers = append(tiers, s.Scheduled); s.Scheduled == "hourly" {
				hourly = s.Name
			}
		}
		slices.Sort(tiers)
		return tiers, hourly
	}
	_, hourly := tiers()
	coordinator := c.Coordinator()
	c.Signal(coordinator, syscall.SIGSTOP)
	c.Run((coordinator+1)%3, "snapshot", "remove", "/", hourly) // the hour may just have ended
	c.Restart(coordinator)
	harness.Eventually(t, func() error {
		if got, _ := tiers(); !slices.Equal(got, []string{"", "hourly", "weekly"}) {
			return fmt.Errorf("the snapshots are of the tiers %q", got)
		}
		return nil
	})
}

func TestARestoreGoesOnPastAContainerInAFilesPlace(t *testing.T) {
	c := start(t, 1)
	c.sh(0, "", "touch a z")
	c.do(0, "snapshot create / one")
	c.sh(0, "", "rm a z; mkdir a")
	c.do(0, "container create /a/inner --votes a=1")
	c.do(0, "snapshot restore / one")
	c.sh(0, "", "ls z a/inner")
}

func TestDiffComparesAFileWithTheCopyThatReplacedIt(t *testing.T) {
	c := start(t, 1)
	c.sh(0, "", contents+"echo a >a; echo b >b; ln -s x x; ln -s y y; touch -h -d @1 a b x y")
	c.do(0, "snapshot create / one")
	c.sh(0, "", havoc)
	c.do(0, "snapshot restore / one")
	c.sh(0, "", "mv b a; mv y x")
	c.want("the diff", c.do(0, "snapshot diff / one"), "M\ta\nD\tb\nM\tx\nD\ty\n")
}
