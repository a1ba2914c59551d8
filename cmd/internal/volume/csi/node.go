package csi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"votefs/cmd/internal/admin"
)

// mountFlags are the mount options that a storage class can give.
var mountFlags = map[string]uint64{
	"ro": unix.MOUNT_ATTR_RDONLY, "noexec": unix.MOUNT_ATTR_NOEXEC, "nosuid": unix.MOUNT_ATTR_NOSUID, "nodev": unix.MOUNT_ATTR_NODEV,
	"rw": 0, "noatime": 0, "relatime": 0,
}

var readerModes = []spec.VolumeCapability_AccessMode_Mode{
	spec.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY, spec.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY,
}

func (d *driver) NodeGetInfo(context.Context, *spec.NodeGetInfoRequest) (*spec.NodeGetInfoResponse, error) {
	return &spec.NodeGetInfoResponse{NodeId: d.NodeID}, nil
}

func (*driver) NodeGetCapabilities(context.Context, *spec.NodeGetCapabilitiesRequest) (*spec.NodeGetCapabilitiesResponse, error) {
	response := &spec.NodeGetCapabilitiesResponse{}
	for _, can := range []spec.NodeServiceCapability_RPC_Type{spec.NodeServiceCapability_RPC_GET_VOLUME_STATS, spec.NodeServiceCapability_RPC_VOLUME_MOUNT_GROUP} {
		response.Capabilities = append(response.Capabilities, &spec.NodeServiceCapability{
			Type: &spec.NodeServiceCapability_Rpc{Rpc: &spec.NodeServiceCapability_RPC{Type: can}},
		})
	}
	return response, nil
}

// userAt names the use of a volume at a target, whose path may be too long for that.
func userAt(target string) string { return fmt.Sprintf("csi/%.16x", sha256.Sum256([]byte(target))) }

// claim keeps other calls off a target until release.
func (d *driver) claim(id, target string) (release func(), err error) {
	if id == "" || target == "" {
		return nil, missing("volume id or no target path")
	} else if _, busy := d.targets.LoadOrStore(target, nil); busy {
		return nil, status.Errorf(codes.Aborted, "another call is at work on %s", target)
	}
	return func() { d.targets.Delete(target) }, nil
}

func attributes(r *spec.NodePublishVolumeRequest) (set uint64, err error) {
	if r.Readonly || slices.Contains(readerModes, r.VolumeCapability.GetAccessMode().GetMode()) {
		set = unix.MOUNT_ATTR_RDONLY
	}
	for _, name := range r.VolumeCapability.GetMount().GetMountFlags() {
		flag, known := mountFlags[name]
		if !known {
			return 0, admin.ErrInvalid.Errorf("there is no mount option %.100q; use ro or noexec", name)
		}
		set |= flag
	}
	return set, checkCapabilities(r.VolumeCapability)
}

func (d *driver) NodePublishVolume(ctx context.Context, r *spec.NodePublishVolumeRequest) (*spec.NodePublishVolumeResponse, error) {
	release, err := d.claim(r.VolumeId, r.TargetPath)
	if err != nil {
		return nil, err
	}
	defer release()
	set, err := attributes(r)
	if err != nil {
		return nil, err
	}
	dir, err := d.Node.Use(ctx, r.VolumeId, userAt(r.TargetPath))
	if err != nil {
		return nil, err
	}
	if group := r.VolumeCapability.GetMount().GetVolumeMountGroup(); group != "" && set&unix.MOUNT_ATTR_RDONLY == 0 {
		err = giveToGroup(dir, group)
	}
	if err == nil {
		err = bind(dir, r.TargetPath, set)
	}
	if err != nil && !shows(r.TargetPath, dir) {
		_ = d.Node.Release(ctx, r.VolumeId, userAt(r.TargetPath)) // err says what matters
	}
	return &spec.NodePublishVolumeResponse{}, err
}

func shows(target, dir string) bool {
	shown, err := os.Stat(target)
	wanted, missing := os.Stat(dir)
	return err == nil && missing == nil && os.SameFile(shown, wanted)
}

// bind gives the mount its attributes before it is attached, since a later change would not spread to the kubelet's namespace.
func bind(dir, target string, set uint64) error {
	if shows(target, dir) {
		var mounted unix.Statfs_t
		if err := unix.Statfs(target, &mounted); err != nil || (mounted.Flags&unix.ST_RDONLY != 0) == (set&unix.MOUNT_ATTR_RDONLY != 0) {
			return err
		}
		return admin.ErrExists.Errorf("the volume is at %s already, but differs in being read-only", target)
	}
	if _, err := os.Stat(target); errors.Is(err, unix.ENOTCONN) { // it was of a mount that has ended
		_ = unix.Unmount(target, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	}
	if err := os.MkdirAll(target, 0o750); err != nil {
		return err
	} else if mounted, _ := mountinfo.Mounted(target); mounted {
		return admin.ErrExists.Errorf("something else is mounted at %s", target)
	}
	tree, err := unix.OpenTree(unix.AT_FDCWD, dir, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_SYMLINK_NOFOLLOW)
	if err != nil {
		return fmt.Errorf("cannot bind %s (%w); the driver must be privileged, and see the node's mount at the path that the node does", dir, err)
	}
	defer func() { _ = unix.Close(tree) }()
	if err := unix.MountSetattr(tree, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: set}); err != nil {
		return os.NewSyscallError("mount_setattr", err)
	}
	return os.NewSyscallError("move_mount", unix.MoveMount(tree, "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH))
}

func (d *driver) NodeUnpublishVolume(ctx context.Context, r *spec.NodeUnpublishVolumeRequest) (*spec.NodeUnpublishVolumeResponse, error) {
	release, err := d.claim(r.VolumeId, r.TargetPath)
	if err != nil {
		return nil, err
	}
	defer release()
	unmounting := unix.Unmount(r.TargetPath, unix.UMOUNT_NOFOLLOW) // it fails too if nothing is mounted there
	if err := unix.Rmdir(r.TargetPath); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot take the volume from %s: %w", r.TargetPath, cmp.Or(unmounting, err))
	}
	return &spec.NodeUnpublishVolumeResponse{}, unlessGone(d.Node.Release(ctx, r.VolumeId, userAt(r.TargetPath)))
}

func (d *driver) NodeGetVolumeStats(_ context.Context, r *spec.NodeGetVolumeStatsRequest) (*spec.NodeGetVolumeStatsResponse, error) {
	if r.VolumeId == "" || r.VolumePath == "" {
		return nil, missing("volume id or no volume path")
	}
	var s unix.Statfs_t
	if err := unix.Statfs(r.VolumePath, &s); errors.Is(err, fs.ErrNotExist) || err == nil && s.Type != unix.FUSE_SUPER_MAGIC {
		return nil, admin.ErrNotFound.Errorf("there is no volume at %s", r.VolumePath)
	} else if err != nil {
		return nil, err
	}
	bytes := func(blocks uint64) int64 { return int64(blocks * uint64(s.Frsize)) }
	return &spec.NodeGetVolumeStatsResponse{Usage: []*spec.VolumeUsage{
		{Unit: spec.VolumeUsage_BYTES, Total: bytes(s.Blocks), Available: bytes(s.Bavail), Used: bytes(s.Blocks - s.Bfree)},
		{Unit: spec.VolumeUsage_INODES, Total: int64(s.Files), Available: int64(s.Ffree), Used: int64(s.Files - s.Ffree)},
	}}, nil
}
