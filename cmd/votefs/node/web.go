package node

func (n *Node) startWeb() error { return nil }
