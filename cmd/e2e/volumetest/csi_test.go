package volumetest

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"github.com/kubernetes-csi/csi-test/v5/pkg/sanity"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"votefs/cmd/e2e/harness"
)

func (c cluster) endpoint(node int) string {
	return "unix://" + filepath.Join(c.dir, c.Name(node), "csi.sock")
}

func (c cluster) startDriver(node int) *harness.Background {
	return harness.StartBackground(c.t, harness.Binary(c.t), "csi", "--endpoint", c.endpoint(node), "--data", c.Data(node))
}

func TestCSISanity(t *testing.T) {
	c := start(t)
	c.startDriver(1)
	config := sanity.NewTestConfig()
	config.Address, config.TargetPath, config.StagingPath = c.endpoint(1), c.dir+"/target", c.dir+"/staging"
	config.IdempotentCount = 2
	sanity.Test(t, config)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestTheDriverPublishesCopiesAndExpands(t *testing.T) {
	c, ctx := start(t), t.Context()
	driver := c.startDriver(0)
	conn := must(grpc.NewClient(c.endpoint(0), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true))))
	defer conn.Close()
	controller, node := csi.NewControllerClient(conn), csi.NewNodeClient(conn)
	capability := &csi.VolumeCapability{
		AccessType: &csi.VolumeCapability_Mount{Mount: &csi.VolumeCapability_MountVolume{VolumeMountGroup: "4321"}},
		AccessMode: &csi.VolumeCapability_AccessMode{Mode: csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER},
	}
	create := func(name string, source *csi.VolumeContentSource) {
		must(controller.CreateVolume(ctx, &csi.CreateVolumeRequest{
			Name: name, CapacityRange: &csi.CapacityRange{RequiredBytes: 1 << 20}, VolumeCapabilities: []*csi.VolumeCapability{capability}, VolumeContentSource: source,
		}))
	}
	publish := func(name string, readOnly bool) string {
		target := c.dir + "/" + name
		must(node.NodePublishVolume(ctx, &csi.NodePublishVolumeRequest{VolumeId: name, TargetPath: target, VolumeCapability: capability, Readonly: readOnly}))
		return target
	}

	create("first", nil)
	c.succeeds(harness.Exec(t, "sh", "-ec", `cd "$0"; umask 077; mkdir dir; echo old >dir/file; ln dir/file link; ln -s ../.. out`, c.Mount(1)+"/volumes/first"))
	first := publish("first", false)
	c.want("the group", c.succeeds(harness.Exec(t, "stat", "-c", "%g %a", first, first+"/dir", first+"/link", c.Mount(0))), "4321 2775\n4321 2770\n4321 660\n0 755")
	must(controller.CreateSnapshot(ctx, &csi.CreateSnapshotRequest{Name: "then", SourceVolumeId: "first"}))
	if err := driver.Process().Kill(); err != nil || !driver.Ended(10e9) {
		t.Fatal(err)
	}
	harness.WriteSynced(t, first+"/link", "new\n")
	c.startDriver(0)

	create("restored", &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Snapshot{Snapshot: &csi.VolumeContentSource_SnapshotSource{SnapshotId: "then"}}})
	create("cloned", &csi.VolumeContentSource{Type: &csi.VolumeContentSource_Volume{Volume: &csi.VolumeContentSource_VolumeSource{VolumeId: "first"}}})
	restored := publish("restored", true)
	harness.WantContent(t, restored+"/dir/file", "old\n")
	harness.WantContent(t, c.Mount(2)+"/volumes/cloned/dir/file", "new\n")
	c.want("the source's snapshots", c.succeeds(harness.Exec(t, "ls", first+"/.snapshots")), "then")
	if err := os.Remove(restored + "/link"); !errors.Is(err, syscall.EROFS) {
		t.Errorf("a removal from a read-only volume: %v", err)
	}

	large := harness.RandomText(3 << 20)
	if err := harness.TrySynced(first+"/large", large); !errors.Is(err, syscall.EDQUOT) {
		t.Errorf("a write past the size: %v", err)
	}
	must(controller.ControllerExpandVolume(ctx, &csi.ControllerExpandVolumeRequest{VolumeId: "first", CapacityRange: &csi.CapacityRange{RequiredBytes: 8 << 20}}))
	harness.WriteSynced(t, first+"/large", large)
	if usage := must(node.NodeGetVolumeStats(ctx, &csi.NodeGetVolumeStatsRequest{VolumeId: "first", VolumePath: first})).Usage[0]; usage.Total != 8<<20 || usage.Used < 2<<20 {
		t.Errorf("the usage is %v", usage)
	}

	remove := func(why string, want codes.Code) {
		if _, err := controller.DeleteVolume(ctx, &csi.DeleteVolumeRequest{VolumeId: "first"}); status.Code(err) != want {
			t.Errorf("a deletion %s: %v", why, err)
		}
	}
	remove("in use", codes.FailedPrecondition)
	must(node.NodeUnpublishVolume(ctx, &csi.NodeUnpublishVolumeRequest{VolumeId: "first", TargetPath: first}))
	must(node.NodeUnpublishVolume(ctx, &csi.NodeUnpublishVolumeRequest{VolumeId: "restored", TargetPath: restored}))
	remove("with a snapshot", codes.FailedPrecondition)
	must(controller.DeleteSnapshot(ctx, &csi.DeleteSnapshotRequest{SnapshotId: "then"}))
	remove("at last", codes.OK)
	harness.WantContent(t, c.Mount(1)+"/volumes/restored/link", "old\n")
}
