package node

import (
	"fmt"

	"votefs/cmd/internal/web"
	"votefs/fs/fusefs/pump"
)

const webFile = "http.json"

// webService is the node's part in --http. The zero value is off.
type webService struct {
	address string
	server  *web.Server
	observe pump.Observer
}

// listenWeb takes the port that --http names, or else the one that the data directory remembers.
func (n *Node) listenWeb() (err error) {
	w, source := &n.web, "--http"
	if n.config.HTTP != nil {
		w.address = *n.config.HTTP
	} else if _, err := n.dir.Load(webFile, &w.address); err != nil {
		return err
	} else {
		source = "an earlier --http"
	}
	if w.address == "" {
		return nil
	}
	w.server, err = web.Listen(w.address, n.config.Log)
	if err != nil {
		return fmt.Errorf(`cannot serve HTTP on %q, from %s: %w; give --http another address, or "" for none`, w.address, source, err)
	}
	w.observe = w.server.Observe
	n.onStop(w.server.Close)
	return nil
}

func (n *Node) startWeb() error {
	if n.web.server != nil {
		n.web.server.Serve(n)
		n.onStop(n.web.server.Close) // again, so that a load balancer turns away before the mounts go
	}
	if n.config.HTTP == nil {
		return nil
	}
	// Only an address that worked is worth remembering.
	return n.dir.Save(webFile, n.web.address)
}
