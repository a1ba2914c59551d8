package csi

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"votefs/cmd/internal/admin"
)

// giveToGroup carries out a pod's fsGroup. The root is changed last, so one that has the group shows that all below it has,
// and a large volume is walked once and not for each pod. Other pods may be using it, so no path is followed out of it.
func giveToGroup(dir, group string) error {
	gid, err := strconv.ParseUint(group, 10, 31)
	if err != nil {
		return admin.ErrInvalid.Errorf("%.100q is not the number of a group", group)
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()
	const directoryBits = fs.ModeSetgid | 0o770
	if info, err := root.Lstat("."); err != nil || info.Sys().(*syscall.Stat_t).Gid == uint32(gid) && info.Mode()&directoryBits == directoryBits {
		return err
	}
	give := func(name string) error {
		info, err := root.Lstat(name)
		if err == nil {
			err = root.Lchown(name, -1, int(gid))
		}
		switch {
		case err != nil, info.Mode().Type() == fs.ModeSymlink:
			return err
		case info.IsDir():
			return root.Chmod(name, info.Mode()|directoryBits)
		}
		return root.Chmod(name, info.Mode()|0o660)
	}
	err = fs.WalkDir(root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err == nil && name != "." {
			err = give(name)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return give(".")
}
