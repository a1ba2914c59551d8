package device

import "testing"

func TestFindMountTakesTheLatest(t *testing.T) {
	const table = `22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
40 22 0:41 / /mnt/my\040files rw - tmpfs tmpfs rw
41 40 0:52 / /mnt/my\040files rw,nosuid shared:9 master:2 - fuse.votefs votefs rw,user_id=0
42 41 0:53 / /mnt/my\040files/below rw - tmpfs tmpfs rw
`
	if got, ok := findMount(table, "/mnt/my files"); !ok || got != (tableEntry{52, fsType}) {
		t.Errorf("found %+v, %v", got, ok)
	}
	if got, ok := findMount(table, "/mnt"); ok {
		t.Errorf("found %+v on a plain directory", got)
	}
}
