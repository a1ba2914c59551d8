package commands

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"votefs/cmd/internal/admin"
	"votefs/fs/schema"
)

// pathArg is the command's PATH, from the filesystem's root. One that has been left out is the root.
func pathArg(c *cli.Context) string {
	if !c.Args().Present() {
		return "/"
	}
	return fromRoot(c, c.Args().First())
}

func fromRoot(c *cli.Context, path string) string {
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.votefs"))
	var places admin.PathMap
	if len(mounts) > 0 {
		places, _ = admin.GetPathMap.Call(c.Context, client(c), admin.None{}) // the command's own call will say what is wrong
	}
	return pathFromRoot(path, mountRoots(mounts, places))
}

// mountRoots maps each mount point to the directory that it shows: a
// container's root or, for a bind mount, something below one.
func mountRoots(mounts []*mountinfo.Info, places admin.PathMap) map[string]string {
	tops := map[int]string{} // by device
	for _, m := range mounts {
		if top, ours := places.Mounts[m.Mountpoint]; ours {
			tops[m.Minor] = top
		} else if m.Root == "/" && tops[m.Minor] == "" {
			// This flag takes what the kernel has cached, and so cannot hang.
			var stat unix.Statx_t
			if unix.Statx(unix.AT_FDCWD, m.Mountpoint, unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &stat) == nil {
				tops[m.Minor] = places.Containers[schema.Container(stat.Ino)]
			}
		}
	}
	roots := map[string]string{}
	for _, m := range mounts {
		roots[m.Mountpoint] = filepath.Join("/", tops[m.Minor], m.Root)
	}
	return roots
}

// pathFromRoot turns a path in a mount into one from the filesystem's root, and
// takes any other path to be that already. It follows symbolic links only up to
// the mount point, because touching a mount without a quorum would hang.
func pathFromRoot(path string, roots map[string]string) string {
	const maxLinks = 40
	rest := path
	if !filepath.IsAbs(path) {
		cwd, _ := os.Readlink("/proc/self/cwd") // os.Getwd would stat it
		rest = filepath.Join(cwd, path)
	}
	rest = filepath.Clean(rest)
	for at, links := "/", 0; rest != "" && links < maxLinks; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(at, name)
		if root, ok := roots[next]; ok {
			return filepath.Join(root, rest)
		}
		target, err := os.Readlink(next)
		if err != nil {
			at = next
			continue
		}
		if filepath.IsAbs(target) {
			at = "/"
		}
		rest = target + "/" + rest
		links++
	}
	return filepath.Join("/", path)
}
