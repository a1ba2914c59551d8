package csi

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/volume"
	"votefs/fs/schema"
)

func describeSnapshot(s admin.VolumeSnapshot) *spec.Snapshot {
	return &spec.Snapshot{SnapshotId: s.Name, SourceVolumeId: s.Volume, CreationTime: timestamppb.New(s.Created), ReadyToUse: true}
}

// take leaves alone a snapshot that an earlier attempt took.
func (d *driver) take(ctx context.Context, dir, name string) error {
	_, err := admin.CreateSnapshot.Call(ctx, d.Node.Client, admin.SnapshotRequest{Path: []byte(dir), Name: name})
	if errors.Is(err, admin.ErrExists) {
		return nil
	}
	return err
}

func (d *driver) drop(ctx context.Context, dir, name string) error {
	_, err := admin.RemoveSnapshot.Call(ctx, d.Node.Client, admin.SnapshotRequest{Path: []byte(dir), Name: name})
	return unlessGone(err)
}

func (d *driver) CreateSnapshot(ctx context.Context, r *spec.CreateSnapshotRequest) (*spec.CreateSnapshotResponse, error) {
	if r.Name == "" || r.SourceVolumeId == "" {
		return nil, missing("name or no source volume")
	}
	s, err := admin.NameVolumeSnapshot.Call(ctx, d.Node.Client, admin.VolumeSnapshot{Name: r.Name, Volume: r.SourceVolumeId})
	if err == nil {
		err = d.take(ctx, volume.Dir("/", s.Volume), s.Name)
	}
	return &spec.CreateSnapshotResponse{Snapshot: describeSnapshot(s)}, err
}

// snapshots returns those with an id and a volume, of which either may be empty.
func (d *driver) snapshots(ctx context.Context, id, of string) ([]admin.VolumeSnapshot, error) {
	list, err := admin.ListVolumes.Call(ctx, d.Node.Client, admin.None{})
	return slices.DeleteFunc(list.Snapshots, func(s admin.VolumeSnapshot) bool {
		return s.Name != cmp.Or(id, s.Name) || s.Volume != cmp.Or(of, s.Volume)
	}), err
}

func (d *driver) DeleteSnapshot(ctx context.Context, r *spec.DeleteSnapshotRequest) (*spec.DeleteSnapshotResponse, error) {
	if r.SnapshotId == "" {
		return nil, missing("snapshot id")
	}
	found, err := d.snapshots(ctx, r.SnapshotId, "")
	if len(found) > 0 {
		if err = d.drop(ctx, volume.Dir("/", found[0].Volume), r.SnapshotId); err == nil {
			_, err = admin.NameVolumeSnapshot.Call(ctx, d.Node.Client, admin.VolumeSnapshot{Name: r.SnapshotId})
		}
	}
	return &spec.DeleteSnapshotResponse{}, err
}

func (d *driver) ListSnapshots(ctx context.Context, r *spec.ListSnapshotsRequest) (*spec.ListSnapshotsResponse, error) {
	found, err := d.snapshots(ctx, r.SnapshotId, r.SourceVolumeId)
	if err != nil {
		return nil, err
	}
	part, next, err := page(found, func(s admin.VolumeSnapshot) string { return s.Name }, r.StartingToken, r.MaxEntries)
	response := &spec.ListSnapshotsResponse{NextToken: next}
	for _, s := range part {
		response.Entries = append(response.Entries, &spec.ListSnapshotsResponse_Entry{Snapshot: describeSnapshot(s)})
	}
	return response, err
}

// cloneSnapshot names the snapshot that the source of a clone has for as long as it is being copied.
func cloneSnapshot(clone string) string {
	return fmt.Sprintf("cloning-%.8x", sha256.Sum256([]byte(clone)))
}

// sourcePath returns the directory of the snapshot that a new volume is to be filled from, or "".
func (d *driver) sourcePath(ctx context.Context, r *spec.CreateVolumeRequest) (string, error) {
	switch source := r.VolumeContentSource; {
	case source == nil:
		return "", nil
	case source.GetVolume() != nil:
		id := source.GetVolume().VolumeId
		return path.Join(volume.Dir("/", id), schema.SnapshotsName, cloneSnapshot(r.Name)), d.find(ctx, id)
	case source.GetSnapshot().GetSnapshotId() == "":
		return "", missing("snapshot id")
	}
	id := r.VolumeContentSource.GetSnapshot().SnapshotId
	found, err := d.snapshots(ctx, id, "")
	if len(found) == 0 {
		return "", cmp.Or(err, admin.ErrNotFound.Errorf("there is no snapshot %.300q", id))
	}
	return path.Join(volume.Dir("/", found[0].Volume), schema.SnapshotsName, id), nil
}

// A fill outlasts the call that began it, since Kubernetes gives up on a call after some seconds and makes it again.
type fill struct {
	done chan struct{}
	err  error
}

func (d *driver) awaitFill(ctx context.Context, v admin.Volume) error {
	found, begun := d.fills.LoadOrStore(v.Name, &fill{done: make(chan struct{})})
	f := found.(*fill)
	if !begun {
		go func() {
			f.err = d.copySource(d.running, v)
			d.fills.Delete(v.Name)
			close(f.done)
		}()
	}
	select {
	case <-f.done:
		return f.err
	case <-ctx.Done():
		return status.Errorf(codes.Aborted, "the volume %s is still being filled", v.Name)
	}
}

// copySource copies every byte, since containers share none. The source never changes, so a copy that was cut short is made again.
func (d *driver) copySource(ctx context.Context, v admin.Volume) error {
	original, name, _ := strings.Cut(v.Source, "/"+schema.SnapshotsName+"/")
	cloning := name == cloneSnapshot(v.Name)
	mount, err := d.Node.Mount(ctx)
	if err == nil && cloning {
		err = d.take(ctx, original, name)
	}
	if err != nil {
		return err
	}
	cp := exec.CommandContext(ctx, "cp", "--archive", "--remove-destination", "--no-target-directory", "--", filepath.Join(mount, v.Source), volume.Dir(mount, v.Name))
	cp.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := cp.CombinedOutput()
	if err != nil {
		complaint, _, _ := bytes.Cut(output, []byte("\n"))
		err = fmt.Errorf("cannot fill the volume %s (%w: %s); it must be as large as its source", v.Name, err, complaint)
	} else {
		_, err = admin.Sync.Call(ctx, d.Node.Client, volume.Dir("/", v.Name))
	}
	if err == nil {
		_, err = admin.MarkFilled.Call(ctx, d.Node.Client, v.Name)
	}
	if err == nil && cloning {
		err = d.drop(ctx, original, name)
	}
	return err
}
