package faulttest

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

// Only a and b have the newest write, and b goes back to before it. So b and c would be a quorum that has lost it, but
// for c having seen b further on than its image.
func TestANodeRestoredFromAnOldImageDoesNotVoteUntilRepaired(t *testing.T) {
	t.Parallel()
	const a, b, third = 0, 1, 2
	c := harness.Start(t, 3, harness.Options{})
	put := func(text string) { harness.WriteSynced(t, filepath.Join(c.Mount(a), "file"), text) }
	put("in the image")
	c.WaitHealthy()
	c.Stop(b)
	image := filepath.Join(t.TempDir(), "image")
	run(t, "cp", "-a", c.Data(b), image)
	c.Restart(b)
	put("seen by all")
	c.WaitHealthy()
	time.Sleep(2 * time.Second) // for c to hear how far b is

	c.Kill(third)
	put("newest")
	c.Kill(a)
	c.Kill(b)
	must(t, os.RemoveAll(c.Data(b)))
	run(t, "cp", "-a", image, c.Data(b))
	c.Restart(b, "-o", "timeout=4s")
	c.Restart(third, "-o", "timeout=4s")
	for _, i := range []int{b, third} {
		if got, err := os.ReadFile(filepath.Join(c.Mount(i), "file")); !errors.Is(err, syscall.EIO) {
			t.Fatalf("without a, node %s reads %q, %v", c.Name(i), got, err)
		}
	}
	status := c.Status(third)
	if t.Logf("status advises %q", status.Root().Advice); status.Code != 2 || status.Root().Readable {
		t.Errorf("without a, status is %+v", status)
	}

	c.Restart(a)
	c.WaitHealthy()
	files{"file": "newest"}.verifyEverywhere(t, c, b)
	c.Kill(a)
	c.WaitWritable()
	harness.WriteSynced(t, filepath.Join(c.Mount(b), "after"), "b votes again")
	files{"file": "newest", "after": "b votes again"}.verify(t, c.Mount(third))
}
