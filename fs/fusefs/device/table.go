package device

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

type tableEntry struct {
	minor  uint32
	fsType string
}

var escaper = strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`)

// topMount returns the latest mount on dir, which must be a real path.
func topMount(dir string) (tableEntry, bool) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return tableEntry{}, false
	}
	return findMount(string(table), dir)
}

func findMount(table, dir string) (entry tableEntry, ok bool) {
	const deviceField, dirField = 2, 4
	for line := range strings.Lines(table) {
		fields := strings.Split(line, " ")
		dash := slices.Index(fields, "-")
		if dash <= dirField || dash+1 == len(fields) || fields[dirField] != escaper.Replace(dir) {
			continue
		}
		var major uint32
		_, err := fmt.Sscanf(fields[deviceField], "%d:%d", &major, &entry.minor)
		entry.fsType, ok = fields[dash+1], err == nil
	}
	return entry, ok
}
