package node

import "votefs/cmd/votefs/admin"

func (n *Node) scrubRoutes() []admin.Route { return nil }

func (n *Node) startScrubbing() {}
