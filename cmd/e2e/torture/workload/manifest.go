package workload

import (
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Manifest describes everything below a directory, by path.
type Manifest map[string]string

// describe takes a file's bytes, or a symbolic link's target.
func describe(kind fs.FileMode, links int, data []byte) string {
	return fmt.Sprintf("%c, %d links, %d bytes, crc %08x", kind.String()[0], links, len(data), crc32.ChecksumIEEE(data))
}

// Survey reads everything below root.
func Survey(root string) (Manifest, error) {
	m := Manifest{}
	return m, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == root {
			return err
		}
		var data []byte
		switch info.Mode().Type() {
		case 0:
			data, err = os.ReadFile(path)
		case fs.ModeSymlink:
			var target string
			target, err = os.Readlink(path)
			data = []byte(target)
		}
		m[strings.TrimPrefix(path, root+"/")] = describe(info.Mode().Type(), int(info.Sys().(*syscall.Stat_t).Nlink), data)
		return err
	})
}

// Match returns an error that names the first path at which m is not as wanted.
func (m Manifest) Match(want Manifest) error {
	for _, path := range slices.Concat(slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(m))) {
		if m[path] != want[path] {
			return fmt.Errorf("%s is %q, want %q", path, m[path], want[path])
		}
	}
	return nil
}
