package wire

import "log/slog"

// Node is what every part of a container knows of the machine that it runs on.
type Node struct {
	Name      string
	Transport Transport       // reaches this node too
	Peers     func() []string // the names of all nodes, this one among them
	Now       Clock
	Log       *slog.Logger
}
