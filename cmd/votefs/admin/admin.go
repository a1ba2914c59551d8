// Package admin is the socket through which commands talk to the local node.
// It carries JSON over HTTP, and answers only the node's owner and root.
package admin

import (
	"context"
	"fmt"
	"os"
	"time"
)

const socketName = "admin.sock"

// Service is what a node does for commands.
type Service interface {
	Token(ctx context.Context, ttl time.Duration) (string, error)
	Status(ctx context.Context) (Status, error)
	// Votes describes one file, named by its path from the filesystem's root.
	Votes(ctx context.Context, path string) (Container, error)
}

// Status is the cluster as one node sees it.
type Status struct {
	Self       string      `json:"self"`
	Nodes      []Node      `json:"nodes"`
	Containers []Container `json:"containers"`
}

// Node is one member of the cluster.
type Node struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Segment string `json:"segment"`
	Role    string `json:"role"`
	Up      bool   `json:"up"`
}

// Container is a container's rules, and the state of its representatives.
type Container struct {
	Path            string           `json:"path"`
	Protocol        string           `json:"protocol"`
	R               int              `json:"r"`
	W               int              `json:"w"`
	Coordinator     string           `json:"coordinator"`
	Readable        bool             `json:"readable"`
	Writable        bool             `json:"writable"`
	Healthy         bool             `json:"healthy"`
	Version         uint64           `json:"version"`
	Block           []string         `json:"block"`
	Representatives []Representative `json:"representatives"`
}

// Representative is one node's part in a container.
type Representative struct {
	Node    string `json:"node"`
	Kind    string `json:"kind"`
	Votes   int    `json:"votes"`
	Version uint64 `json:"version"`
	State   string `json:"state"`
	// Joining means that it is being filled, and its votes do not count yet.
	Joining bool `json:"joining"`
}

// The states of a representative.
const (
	Current  = "current"
	Obsolete = "obsolete"
	Down     = "down"
)

// Health sums up a Status. Its values are the exit codes of `votefs status`.
type Health int

// From best to worst.
const (
	Healthy     Health = iota
	Degraded           // writable, but some representative is down or behind
	Unavailable        // not writable
)

// Health is that of the container in the worst state.
func (s Status) Health() Health {
	health := Healthy
	for _, c := range s.Containers {
		if !c.Writable {
			return Unavailable
		}
		if !c.Healthy {
			health = Degraded
		}
	}
	return health
}

// atSocket calls use with a name for the socket in dataDir. A socket's name may
// have only 107 bytes, so this one goes through the open directory.
func atSocket(dataDir string, use func(name string) error) error {
	dir, err := os.Open(dataDir)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName))
}
