package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// startWithWitness starts copies a and b, and witness c.
func startWithWitness(t *testing.T, options harness.Options) *harness.Cluster {
	t.Helper()
	c := harness.Start(t, 2, options)
	c.Add("--role", "witness")
	awaitRepresentatives(t, c, 0, "/", "a:copy:1 b:copy:1 c:witness:1")
	c.WaitHealthy()
	return c
}

func TestAWitnessStaysSmallAndEitherCopyCanDie(t *testing.T) {
	t.Parallel()
	c := startWithWitness(t, harness.Options{Deadline: 20 * time.Minute})
	mebibytes := sized(24, 200)
	files := fill(t, c.Mount(0), mebibytes)
	c.WaitHealthy()
	witness, whole := diskBytes(c.Data(2)), diskBytes(c.Data(1))
	t.Logf("after %d MiB, the witness takes %d bytes and a copy %d", mebibytes, witness, whole)
	if witness > 10e6 || whole < int64(mebibytes)<<20 {
		t.Error("want under 10 MB on the witness, and everything on the copy")
	}

	w := harness.StartWriter(t, c.Mount(2))
	for round := range sized(4, 50) {
		victim := round % 2
		c.Kill(victim)
		w.Progress()
		c.Restart(victim)
		c.WaitHealthy()
	}
	w.Finish()
	for i := range 3 {
		w.Verify(c.Mount(i))
	}
	wantFiles(t, c.Mount(2), files)
}

func TestAnObsoleteCopyAndAWitnessServeNothingStale(t *testing.T) {
	t.Parallel()
	c := startWithWitness(t, harness.Options{Flags: []string{"-o", "timeout=5s"}})
	unchanged, old, current := randomText(100_000), randomText(100_000), randomText(100_000)
	writeSynced(t, filepath.Join(c.Mount(0), "unchanged"), unchanged)
	writeSynced(t, filepath.Join(c.Mount(0), "changed"), old)
	c.WaitHealthy()
	c.Kill(1)
	writeSynced(t, filepath.Join(c.Mount(0), "changed"), current)
	c.Stop(0)
	c.Restart(1)
	c.WaitWritable()

	wantContent(t, filepath.Join(c.Mount(1), "unchanged"), unchanged)
	_, err := os.ReadFile(filepath.Join(c.Mount(1), "changed"))
	wantErrno(t, "reading what only the witness knows of", err, syscall.EIO)
	writeSynced(t, filepath.Join(c.Mount(1), "new"), "other files work")
	wantSays(t, run(c, 1, "status").Stdout, "no copy that is up has all the data")
	wantOneLine(t, run(c, 1, "container set / --votes b=1"), "start a", "container recover")
	wantOneLine(t, run(c, 1, "container recover /"), "stays unreadable", "--accept-data-loss")

	c.Restart(0)
	c.WaitHealthy()
	wantContent(t, filepath.Join(c.Mount(1), "changed"), current)
	wantContent(t, filepath.Join(c.Mount(0), "new"), "other files work")
}

func TestAWitnessStandsInForACopyThatStaysDown(t *testing.T) {
	t.Parallel()
	c := startWithWitness(t, harness.Options{})
	must(t, c, 0, "container set / --upgrade-after 2s")
	files := fill(t, c.Mount(0), 2)
	c.Kill(1)
	awaitRepresentatives(t, c, 0, "/", "a:copy:1 b:copy:1 c:copy:1")
	wantSays(t, run(c, 0, "status").Stdout, "upgraded witness")

	// Only the stand-in has this for b.
	files["later"] = randomText(200_000)
	writeSynced(t, filepath.Join(c.Mount(0), "later"), files["later"])
	c.Kill(0)
	c.Restart(1)
	wantFiles(t, c.Mount(1), files)
	c.Restart(0)
	awaitRepresentatives(t, c, 0, "/", "a:copy:1 b:copy:1 c:witness:1")
}

func TestDataMigratesThroughAWitness(t *testing.T) {
	t.Parallel()
	c := startWithWitness(t, harness.Options{})
	files := fill(t, c.Mount(0), 3)
	wantSays(t, must(t, c, 2, "container set / --witness a"), "--votes a=1,b=1,c=1 --witness a")
	c.Kill(1)
	c.Restart(0)
	wantFiles(t, c.Mount(0), files)

	c.Restart(1)
	c.WaitHealthy()
	must(t, c, 0, "container set / --min-copies 2")
	c.Kill(1)
	harness.Eventually(t, func() error {
		if s := c.Status(0); s.Root().Writable || !s.Root().Readable {
			return fmt.Errorf("with one copy of the two that a write needs, status is %+v", s)
		}
		return nil
	})
	wantSays(t, run(c, 0, "status").Stdout, "it waits for b, because a write needs 2 copies")
}
