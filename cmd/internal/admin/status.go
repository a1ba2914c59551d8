package admin

import "votefs/replica"

// ClusterStatus is the cluster as one node sees it.
type ClusterStatus struct {
	Self       string            `json:"self"`
	Pid        int               `json:"pid"` // of the process that holds this node's state
	Nodes      []NodeStatus      `json:"nodes"`
	Containers []ContainerStatus `json:"containers"` // the root first
	// Level is the cluster's. The first release leaves it 0.
	Level int `json:"level,omitempty"`
	// Removed means that the peers no longer take this node for a member, so it can say nothing of the containers.
	Removed bool `json:"removed,omitempty"`
	// DeadMounts are this node's mounts that programs can no longer use.
	DeadMounts []string `json:"dead_mounts,omitempty"`
}

// NodeStatus is one member of the cluster.
type NodeStatus struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Segment string `json:"segment"`
	Role    string `json:"role"` // the one that it joined with
	Up      bool   `json:"up"`
	// Trouble says why it and this node refuse each other.
	Trouble string `json:"trouble,omitempty"`
	// Via names the nodes that relay this node's calls to it, nearest first, while the direct link is dead.
	Via []string `json:"via,omitempty"`
}

// ContainerStatus is a container's rules, the state of its representatives, and what
// follows from the two.
type ContainerStatus struct {
	Path            string                 `json:"path"`
	ID              string                 `json:"id"` // the name of its stores' directories
	Protocol        string                 `json:"protocol"`
	R               int                    `json:"r"`
	W               int                    `json:"w"` // 0 if nobody who knows the rules answers
	MinCopies       int                    `json:"min_copies"`
	Coordinator     string                 `json:"coordinator"`
	Readable        bool                   `json:"readable"`
	Writable        bool                   `json:"writable"`
	Healthy         bool                   `json:"healthy"`
	Version         uint64                 `json:"version"`
	Block           []string               `json:"block"`
	Representatives []RepresentativeStatus `json:"representatives"`

	UpgradeAfter float64 `json:"upgrade_after_seconds,omitempty"`
	// Unfinished means that `container create` has not run to its end.
	Unfinished bool `json:"unfinished,omitempty"`
	VotesUp    int  `json:"votes_up"`
	VotesTotal int  `json:"votes_total"`
	// CanLose is how many more voters, whichever they are, can fail at once without stopping writes.
	CanLose int `json:"can_lose"`
	// Quota is there if one has ever been set, and the container has a coordinator.
	Quota *Quota `json:"quota,omitempty"`
	// Advice says what needs attention and what would fix it, a line each.
	Advice []string `json:"advice"`
}

// RepresentativeStatus is one node's part in a container.
type RepresentativeStatus struct {
	Node    string `json:"node"`
	Kind    string `json:"kind"`
	Votes   int    `json:"votes"`
	Version uint64 `json:"version"`
	State   string `json:"state"`
	// Joining means that it is being filled, and its votes do not count yet.
	Joining bool `json:"joining"`
	// Wanted is how many payloads it has yet to fetch.
	Wanted   uint64 `json:"wanted"`
	Excluded bool   `json:"excluded,omitempty"` // from the majority block
	Upgraded bool   `json:"upgraded,omitempty"` // a witness that stands in for a copy
	Forked   bool   `json:"forked,omitempty"`
	GhostOn  string `json:"ghost_on,omitempty"`
	Trouble  string `json:"trouble,omitempty"`

	// These are 0 unless it answers.
	FreeBytes      uint64 `json:"free_bytes"`
	TotalBytes     uint64 `json:"total_bytes"`
	ChecksumErrors uint64 `json:"checksum_errors"` // since its node started
}

// Answers reports whether the representative has answered, so that its figures are known.
func (r RepresentativeStatus) Answers() bool {
	return r.State != replica.Down && r.State != replica.Ghost
}

// Behind returns how many commits a representative lacks. A recovery makes versions leap by a multiple of 2^40.
func (c ContainerStatus) Behind(r RepresentativeStatus) uint64 {
	return (c.Version - min(c.Version, r.Version)) % (1 << 40)
}

// ClusterHealth sums up a Status. Its values are the exit codes of `votefs status`.
type ClusterHealth int

// From best to worst.
const (
	Healthy     ClusterHealth = iota
	Degraded                  // writable, but some representative is down or behind
	Unavailable               // not writable
)

// Health is that of the container in the worst state.
func (s ClusterStatus) Health() ClusterHealth {
	health := Healthy
	for _, c := range s.Containers {
		if !c.Writable && !c.Unfinished {
			return Unavailable
		}
		if !c.Healthy {
			health = Degraded
		}
	}
	return health
}
