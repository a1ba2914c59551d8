// Package csi is the driver for Kubernetes. A volume's id is its name, and so is a snapshot's.
package csi

import (
	"context"
	"errors"
	"net"
	"sync"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/volume"
)

// Name is what storage classes call the driver.
const Name = "csi.votefs.io"

// Options configure Serve.
type Options struct {
	Node            volume.Node
	NodeID, Release string
	Warn            func(error)
}

type driver struct {
	spec.UnimplementedIdentityServer
	spec.UnimplementedControllerServer
	spec.UnimplementedNodeServer
	Options
	running context.Context

	fills   sync.Map // the *fill of each volume that this process is copying into
	targets sync.Map // those that a call is publishing or unpublishing, as keys
}

// Serve answers until ctx ends.
func Serve(ctx context.Context, listener net.Listener, options Options) error {
	d, server := &driver{Options: options, running: ctx}, grpc.NewServer(grpc.UnaryInterceptor(withCodes))
	spec.RegisterIdentityServer(server, d)
	spec.RegisterControllerServer(server, d)
	spec.RegisterNodeServer(server, d)
	registration.RegisterRegistrationServer(server, registrar{refused: options.Warn})
	defer context.AfterFunc(ctx, server.Stop)()
	if err := server.Serve(listener); ctx.Err() == nil {
		return err
	}
	return nil
}

// withCodes gives the node's errors the codes by which a caller decides whether to try again.
func withCodes(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	reply, err := handle(ctx, request)
	if _, coded := status.FromError(err); coded {
		return reply, err
	}
	code := codes.Internal
	switch kind, _ := errors.AsType[admin.Kind](err); {
	case kind == admin.ErrInvalid:
		code = codes.InvalidArgument
	case kind == admin.ErrNotFound:
		code = codes.NotFound
	case kind == admin.ErrExists:
		code = codes.AlreadyExists
	case kind == admin.ErrBusy, kind == admin.ErrNotEmpty, kind == admin.ErrUnsupported:
		code = codes.FailedPrecondition
	case kind == admin.ErrUnavailable, kind == admin.ErrUnfinished, errors.Is(err, admin.ErrNoNode):
		code = codes.Unavailable
	}
	return nil, status.Error(code, err.Error())
}

func missing(field string) error { return admin.ErrInvalid.Errorf("the request has no %s", field) }

// unlessGone is for removals, which succeed if there is nothing to remove.
func unlessGone(err error) error {
	if errors.Is(err, admin.ErrNotFound) {
		return nil
	}
	return err
}

func checkCapabilities(capabilities ...*spec.VolumeCapability) error {
	if len(capabilities) == 0 || capabilities[0] == nil {
		return missing("volume capability")
	}
	for _, c := range capabilities {
		if c.GetBlock() != nil {
			return admin.ErrInvalid.Errorf("a votefs volume is no block device; use volumeMode Filesystem")
		}
	}
	return nil
}

func (d *driver) GetPluginInfo(context.Context, *spec.GetPluginInfoRequest) (*spec.GetPluginInfoResponse, error) {
	return &spec.GetPluginInfoResponse{Name: Name, VendorVersion: d.Release}, nil
}

func (*driver) GetPluginCapabilities(context.Context, *spec.GetPluginCapabilitiesRequest) (*spec.GetPluginCapabilitiesResponse, error) {
	return &spec.GetPluginCapabilitiesResponse{Capabilities: []*spec.PluginCapability{
		{Type: &spec.PluginCapability_Service_{Service: &spec.PluginCapability_Service{Type: spec.PluginCapability_Service_CONTROLLER_SERVICE}}},
		{Type: &spec.PluginCapability_VolumeExpansion_{VolumeExpansion: &spec.PluginCapability_VolumeExpansion{Type: spec.PluginCapability_VolumeExpansion_ONLINE}}},
	}}, nil
}

func (d *driver) Probe(ctx context.Context, _ *spec.ProbeRequest) (*spec.ProbeResponse, error) {
	_, err := d.Node.Mount(ctx)
	return &spec.ProbeResponse{Ready: wrapperspb.Bool(err == nil)}, nil
}
