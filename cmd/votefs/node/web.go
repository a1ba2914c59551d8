package node

import "votefs/fs"

// webService is the node's part in --http. The zero value is off.
type webService struct {
	observe fs.Observer
}

func (n *Node) listenWeb() error { return nil }

func (n *Node) startWeb() error { return nil }
