// Package volume is what the plugins for Docker and Kubernetes share. They keep no state: they ask the node, and hand out
// directories of its mount, so they can be restarted under running containers.
package volume

import (
	"context"
	"maps"
	"path/filepath"
	"slices"

	"votefs/cmd/internal/admin"
)

// Node is the one on this machine.
type Node struct{ admin.Client }

// Find fails with admin.ErrNotFound if there is no such volume.
func (n Node) Find(ctx context.Context, name string) (admin.Volume, error) {
	list, err := admin.ListVolumes.Call(ctx, n.Client, admin.None{})
	if err != nil {
		return admin.Volume{}, err
	}
	if i := slices.IndexFunc(list.Volumes, func(v admin.Volume) bool { return v.Name == name }); i >= 0 {
		return list.Volumes[i], nil
	}
	return admin.Volume{}, admin.ErrNotFound.Errorf("there is no volume %.300q", name)
}

// Mount returns where the node shows the whole filesystem, for writing.
func (n Node) Mount(ctx context.Context) (string, error) {
	places, err := admin.GetPathMap.Call(ctx, n.Client, admin.None{})
	if err != nil {
		return "", err
	}
	for _, dir := range slices.Sorted(maps.Keys(places.Mounts)) {
		if places.Mounts[dir] == "/" && !places.ReadOnly[dir] {
			return dir, nil
		}
	}
	return "", admin.ErrUnavailable.Errorf("this node has no writable mount of the whole filesystem; start it with --mount DIR")
}

// Dir returns a volume's directory in a mount.
func Dir(mount, name string) string { return filepath.Join(mount, admin.VolumesDir, name) }

// Use returns a volume's directory, and keeps the volume from being removed until Release.
func (n Node) Use(ctx context.Context, name, user string) (string, error) {
	mount, err := n.Mount(ctx)
	if err == nil {
		_, err = admin.UseVolume.Call(ctx, n.Client, admin.VolumeUse{Name: name, User: user})
	}
	return Dir(mount, name), err
}

// Release waits for this node's changes to the volume, so that a container which moves to another host takes all with it
// even if this one is then switched off.
func (n Node) Release(ctx context.Context, name, user string) error {
	_, unsynced := admin.Sync.Call(ctx, n.Client, Dir("/", name))
	if _, err := admin.UseVolume.Call(ctx, n.Client, admin.VolumeUse{Name: name, User: user, Ended: true}); err != nil {
		return err
	}
	return unsynced
}
