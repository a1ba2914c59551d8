package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
	"github.com/urfave/cli/v2"
)

// pathArg is the command's PATH, from the filesystem's root.
func pathArg(c *cli.Context) string { return fromRoot(c, c.Args().First()) }

func fromRoot(c *cli.Context, path string) string {
	return pathFromRoot(path, mountRoots())
}

// mountRoots maps each votefs mount point to the directory that it shows, which
// is "/" except for a bind mount.
func mountRoots() map[string]string {
	roots := map[string]string{}
	mounts, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse.votefs"))
	for _, m := range mounts {
		roots[m.Mountpoint] = m.Root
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
