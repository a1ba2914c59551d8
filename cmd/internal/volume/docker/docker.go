// Package docker is the volume plugin for Docker and Podman.
package docker

import (
	"context"
	"errors"
	"net"
	"strings"
	"time"

	plugin "github.com/docker/go-plugins-helpers/volume"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/volume"
)

// user starts the names under which containers use volumes.
const user = "docker/"

// Serve answers until the listener is closed. Calls end with ctx.
func Serve(ctx context.Context, listener net.Listener, node volume.Node) {
	_ = plugin.NewHandler(driver{ctx, node}).Serve(listener)
}

type driver struct {
	ctx  context.Context
	node volume.Node
}

func (driver) Capabilities() *plugin.CapabilitiesResponse {
	return &plugin.CapabilitiesResponse{Capabilities: plugin.Capability{Scope: "global"}}
}

func (d driver) Create(r *plugin.CreateRequest) error {
	_, err := admin.CreateVolume.Call(d.ctx, d.node.Client, admin.VolumeRequest{Name: r.Name, Options: r.Options})
	return err
}

func (d driver) Remove(r *plugin.RemoveRequest) error {
	_, err := admin.RemoveVolume.Call(d.ctx, d.node.Client, admin.VolumeRemoval{Name: r.Name})
	if errors.Is(err, admin.ErrNotFound) { // another host has removed it, and the engine is to forget it too
		return nil
	}
	return err
}

func describe(mount string, v admin.Volume) *plugin.Volume {
	described := &plugin.Volume{Name: v.Name, Status: map[string]any{"state": v.State, "used_on": strings.Join(v.UsedOn, ",")}}
	if mount != "" {
		described.Mountpoint = volume.Dir(mount, v.Name)
	}
	if !v.Created.IsZero() {
		described.CreatedAt = v.Created.Format(time.RFC3339)
	}
	return described
}

// Get does not know a volume that is half made, so that the engine goes on to Create, which finishes it.
func (d driver) Get(r *plugin.GetRequest) (*plugin.GetResponse, error) {
	v, err := d.node.Find(d.ctx, r.Name)
	if err == nil && v.State == admin.VolumeMaking {
		err = admin.ErrNotFound
	}
	if errors.Is(err, admin.ErrNotFound) {
		return nil, errors.New("no such volume") // Podman looks for these words
	} else if err != nil {
		return nil, err
	}
	mount, _ := d.node.Mount(d.ctx) // Mount says what is wrong
	return &plugin.GetResponse{Volume: describe(mount, v)}, nil
}

func (d driver) List() (*plugin.ListResponse, error) {
	list, err := admin.ListVolumes.Call(d.ctx, d.node.Client, admin.None{})
	mount, _ := d.node.Mount(d.ctx) // as in Get
	response := &plugin.ListResponse{}
	for _, v := range list.Volumes {
		response.Volumes = append(response.Volumes, describe(mount, v))
	}
	return response, err
}

func (d driver) Path(r *plugin.PathRequest) (*plugin.PathResponse, error) {
	found, err := d.Get(&plugin.GetRequest{Name: r.Name})
	if err != nil {
		return nil, err
	}
	return &plugin.PathResponse{Mountpoint: found.Volume.Mountpoint}, nil
}

func (d driver) Mount(r *plugin.MountRequest) (*plugin.MountResponse, error) {
	dir, err := d.node.Use(d.ctx, r.Name, user+r.ID)
	return &plugin.MountResponse{Mountpoint: dir}, err
}

func (d driver) Unmount(r *plugin.UnmountRequest) error {
	return d.node.Release(d.ctx, r.Name, user+r.ID)
}
