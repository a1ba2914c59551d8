package snapshottest

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"votefs/cmd/e2e/harness"
)

const overQuota = "Disk quota exceeded"

type usage struct {
	UsedBytes int64 `json:"used_bytes"`
	UsedFiles int64 `json:"used_files"`
}

func (c cluster) usage(container int) usage {
	var status struct{ Containers []struct{ Quota usage } }
	c.decode("container list", &status)
	return status.Containers[container].Quota
}

func TestAllHostsTogetherKeepToTheQuota(t *testing.T) {
	const limit = 48 << 20
	c := start(t, 3)
	c.do(0, "container create /box --quota 48MiB")
	var writers sync.WaitGroup
	for node := range 3 {
		writers.Go(func() { c.fails(node, "box", fmt.Sprintf("dd if=/dev/zero of=%d bs=1M count=60", node), overQuota) })
	}
	writers.Wait()
	var total int64
	if _, _ = fmt.Sscan(c.sh(0, "box", "cat ./* | wc -c"), &total); total < limit-1<<20 || total > limit+16<<20 || c.usage(1) != (usage{total, 3}) {
		t.Errorf("the files have %d bytes, and count as %+v", total, c.usage(1))
	}
	c.want("df", c.sh(1, "box", "df --output=size,avail -BM . | tail -n 1 | xargs"), "48M 0M\n")
	if status := c.do(0, "status"); !strings.Contains(status, "of its quota of 48 MiB") {
		t.Errorf("status does not warn:\n%s", status)
	}
	c.fails(2, "box", "fallocate -l 1M new", overQuota)
	c.fails(2, "box", "cp $(ls -S | head -n 1) copy", overQuota)
	c.sh(2, "box", "truncate -s 1T sparse; dd if=/dev/zero of=$(ls -s | sort -n | tail -n 2 | head -n 1 | awk '{print $2}') bs=4k count=1 conv=notrunc")
	c.want("where a write was refused", c.sh(2, "box", `exec 3<sparse; cmp -n 8192 sparse /dev/zero
printf refused | dd of=sparse conv=notrunc 2>&1 | grep -c 'error writing'; cmp -n 4096 - /dev/zero <&3; cmp -n 4096 sparse /dev/zero`), "1\n")
	c.do(0, "snapshot create /box kept")
	c.sh(2, "box", "rm ./*; head -c 20M /dev/zero >again")
	c.wantSound()
}

func TestAQuotaCountsWhatWasThereBefore(t *testing.T) {
	c := start(t, 3)
	c.sh(1, "", "mkdir d; echo >d/a; ln d/a b; truncate -s 1G c")
	c.do(0, "container set / --max-files 5")
	if got := c.usage(0); got != (usage{4096, 3}) {
		t.Errorf("the use is %+v", got)
	}
	c.Restart(c.Coordinator())
	c.WaitHealthy()
	c.sh(2, "", "touch 4; mkdir 5; ln c another-name; mv 4 renamed")
	c.fails(2, "", "touch 6", overQuota)
	c.sh(2, "", "sync .")
	c.fails(1, "", "ls; mkdir 6", overQuota)
	c.refuses("clone /c /6", "quota")
	c.want("df", c.sh(1, "", "df --output=itotal,iavail . | tail -n 1 | xargs"), "5 0\n")
	c.refuses("container set / --max-files many", "whole number")
	c.do(0, "container set / --max-files 0")
	c.sh(1, "", "ls; touch 6; rm -r ./*")
	harness.Eventually(t, func() error {
		if got := c.usage(0); got != (usage{}) {
			return fmt.Errorf("with nothing left, the use is %+v", got)
		}
		return nil
	})
}

func TestARestoreHasTheRoomOfTheFilesThatItReplaces(t *testing.T) {
	c := start(t, 1)
	c.do(0, "container set / --quota 12MiB")
	c.sh(0, "", "head -c 3500K /dev/zero | tee 1 >2") // the copy of 2 is half made when it has to wait
	c.do(0, "snapshot create / one")
	c.sh(0, "", "chmod 600 ?")
	c.do(0, "snapshot restore / one")
	c.want("the modes", c.sh(0, "", "stat -c %a ? | uniq"), "644\n")
}
