package csi

import (
	"context"
	"fmt"

	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"
)

// A registrar answers a kubelet, which asks every socket in its plugins_registry what it is. The driver needs no sidecar for that.
type registrar struct {
	registration.UnimplementedRegistrationServer
	refused func(error)
}

// GetInfo names no endpoint, which means this same socket.
func (registrar) GetInfo(context.Context, *registration.InfoRequest) (*registration.PluginInfo, error) {
	return &registration.PluginInfo{Type: registration.CSIPlugin, Name: Name, SupportedVersions: []string{"1.0.0"}}, nil
}

func (r registrar) NotifyRegistrationStatus(_ context.Context, s *registration.RegistrationStatus) (*registration.RegistrationStatusResponse, error) {
	if !s.PluginRegistered {
		r.refused(fmt.Errorf("the kubelet refuses the driver: %s", s.Error))
	}
	return &registration.RegistrationStatusResponse{}, nil
}
