package node

import (
	"context"
	"fmt"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/control"
	"votefs/cmd/internal/volume"
	"votefs/cmd/internal/volume/docker"
)

func (n *Node) volumes() control.Volumes { return control.NewVolumes(n.operator, thisBoot()) }

// listenDocker takes the plugin's socket before anything else can fail, and returns what starts to answer on it.
func (n *Node) listenDocker(running context.Context) (serve func(), err error) {
	if n.config.DockerPlugin == "" {
		return func() {}, nil
	}
	listener, err := volume.Listen(n.config.DockerPlugin)
	if err != nil {
		return nil, fmt.Errorf("--docker-plugin: %w", err)
	}
	stop := func() { _ = listener.Close() }
	n.onStop(stop)
	return func() {
		n.onStop(stop) // again, so that engines wait for the next process, and are not answered by one that is stopping
		go docker.Serve(running, listener, volume.Node{Client: admin.Client{DataDir: n.dir.Path()}})
	}, nil
}
