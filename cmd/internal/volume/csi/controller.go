package csi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/volume"
)

func (*driver) ControllerGetCapabilities(context.Context, *spec.ControllerGetCapabilitiesRequest) (*spec.ControllerGetCapabilitiesResponse, error) {
	response := &spec.ControllerGetCapabilitiesResponse{}
	for _, can := range []spec.ControllerServiceCapability_RPC_Type{
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_VOLUME, spec.ControllerServiceCapability_RPC_LIST_VOLUMES,
		spec.ControllerServiceCapability_RPC_EXPAND_VOLUME, spec.ControllerServiceCapability_RPC_CLONE_VOLUME,
		spec.ControllerServiceCapability_RPC_CREATE_DELETE_SNAPSHOT, spec.ControllerServiceCapability_RPC_LIST_SNAPSHOTS,
	} {
		response.Capabilities = append(response.Capabilities, &spec.ControllerServiceCapability{
			Type: &spec.ControllerServiceCapability_Rpc{Rpc: &spec.ControllerServiceCapability_RPC{Type: can}},
		})
	}
	return response, nil
}

// size returns the quota for a range, or 0 for none.
func size(r *spec.CapacityRange) (int64, error) {
	if least, most := r.GetRequiredBytes(), r.GetLimitBytes(); least < 0 || most < 0 || most > 0 && least > most {
		return 0, status.Errorf(codes.OutOfRange, "no size is at least %d and at most %d bytes", least, most)
	}
	return cmp.Or(r.GetRequiredBytes(), r.GetLimitBytes()), nil
}

func (d *driver) CreateVolume(ctx context.Context, r *spec.CreateVolumeRequest) (*spec.CreateVolumeResponse, error) {
	if r.Name == "" {
		return nil, missing("name")
	}
	bytes, err := size(r.CapacityRange)
	if err = cmp.Or(checkCapabilities(r.VolumeCapabilities...), err); err != nil {
		return nil, err
	}
	request := admin.VolumeRequest{Name: r.Name, Options: map[string]string{}}
	maps.Copy(request.Options, r.Parameters)
	maps.DeleteFunc(request.Options, func(name, _ string) bool { return strings.HasPrefix(name, "csi.storage.k8s.io/") })
	if bytes > 0 {
		request.Options["size"] = fmt.Sprint(bytes, "B")
	}
	if request.Source, err = d.sourcePath(ctx, r); err != nil {
		return nil, err
	}
	v, err := admin.CreateVolume.Call(ctx, d.Node.Client, request)
	if err == nil && v.State == admin.VolumeFilling {
		err = d.awaitFill(ctx, v)
	}
	return &spec.CreateVolumeResponse{Volume: &spec.Volume{VolumeId: v.Name, CapacityBytes: bytes, ContentSource: r.VolumeContentSource}}, err
}

func (d *driver) DeleteVolume(ctx context.Context, r *spec.DeleteVolumeRequest) (*spec.DeleteVolumeResponse, error) {
	if r.VolumeId == "" {
		return nil, missing("volume id")
	}
	_, err := admin.RemoveVolume.Call(ctx, d.Node.Client, admin.VolumeRemoval{Name: r.VolumeId})
	return &spec.DeleteVolumeResponse{}, unlessGone(err)
}

func (d *driver) find(ctx context.Context, id string) error {
	if id == "" {
		return missing("volume id")
	}
	_, err := d.Node.Find(ctx, id)
	return err
}

func (d *driver) ValidateVolumeCapabilities(ctx context.Context, r *spec.ValidateVolumeCapabilitiesRequest) (*spec.ValidateVolumeCapabilitiesResponse, error) {
	if len(r.VolumeCapabilities) == 0 {
		return nil, missing("volume capability")
	} else if err := d.find(ctx, r.VolumeId); err != nil {
		return nil, err
	}
	response := &spec.ValidateVolumeCapabilitiesResponse{}
	if refusal := checkCapabilities(r.VolumeCapabilities...); refusal != nil {
		response.Message = refusal.Error()
	} else {
		response.Confirmed = &spec.ValidateVolumeCapabilitiesResponse_Confirmed{VolumeCapabilities: r.VolumeCapabilities}
	}
	return response, nil
}

// ControllerExpandVolume never lowers a quota.
func (d *driver) ControllerExpandVolume(ctx context.Context, r *spec.ControllerExpandVolumeRequest) (*spec.ControllerExpandVolumeResponse, error) {
	bytes, err := size(r.CapacityRange)
	if err == nil && bytes == 0 {
		err = missing("capacity")
	}
	if err = cmp.Or(err, d.find(ctx, r.VolumeId)); err != nil {
		return nil, err
	}
	path := volume.Dir("/", r.VolumeId)
	now, err := admin.GetVotes.Call(ctx, d.Node.Client, path)
	if err == nil && now.Quota != nil && now.Quota.Bytes >= bytes {
		bytes = now.Quota.Bytes
	} else if err == nil {
		_, err = admin.SetQuota.Call(ctx, d.Node.Client, admin.QuotaChange{Path: path, Bytes: &bytes})
	}
	return &spec.ControllerExpandVolumeResponse{CapacityBytes: bytes}, err
}

// tokenPrefix starts a token, and the name that the next page starts from follows.
const tokenPrefix = "from:"

// page returns a part of items, which are in the order of their names.
func page[T any](items []T, name func(T) string, token string, most int32) (part []T, next string, err error) {
	from, ours := strings.CutPrefix(token, tokenPrefix)
	if token != "" && !ours {
		return nil, "", status.Errorf(codes.Aborted, "%.100q is no token of this driver's", token)
	} else if most < 0 {
		return nil, "", errors.Join(admin.ErrInvalid, errors.New("max_entries is negative"))
	}
	items = slices.DeleteFunc(items, func(item T) bool { return name(item) < from })
	if most > 0 && len(items) > int(most) {
		return items[:most], tokenPrefix + name(items[most]), nil
	}
	return items, "", nil
}

func (d *driver) ListVolumes(ctx context.Context, r *spec.ListVolumesRequest) (*spec.ListVolumesResponse, error) {
	list, err := admin.ListVolumes.Call(ctx, d.Node.Client, admin.None{})
	if err != nil {
		return nil, err
	}
	part, next, err := page(list.Volumes, func(v admin.Volume) string { return v.Name }, r.StartingToken, r.MaxEntries)
	response := &spec.ListVolumesResponse{NextToken: next}
	for _, v := range part {
		response.Entries = append(response.Entries, &spec.ListVolumesResponse_Entry{Volume: &spec.Volume{VolumeId: v.Name}})
	}
	return response, err
}
