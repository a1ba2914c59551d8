// Package admin is the socket through which commands talk to the local node.
// It carries JSON over HTTP, and answers only the node's owner and root.
package admin

import (
	"fmt"
	"os"
	"time"

	"votefs/boot"
	"votefs/store/record"
)

const socketName = "admin.sock"

// Op is something that a node does for commands.
type Op[Request, Reply any] struct {
	name string
	long bool // it moves data, and so has no time limit
}

// The operations. Paths are from the filesystem's root.
var (
	GetToken    = Op[time.Duration, string]{name: "token"}
	RevokeToken = Op[string, Outcome]{name: "token-revoke"}
	GetLocks    = Op[string, LockList]{name: "locks"}
	GetStatus   = Op[None, ClusterStatus]{name: "status"}
	GetVotes    = Op[string, ContainerStatus]{name: "votes"}
	// AwaitProofs waits a little for the boot services, and says who is not ready.
	AwaitProofs = Op[None, Outcome]{name: "settle"}

	GetRules         = Op[string, *record.Rules]{name: "rules"}
	CreateContainer  = Op[RulesRequest, Outcome]{name: "container-create", long: true}
	SetContainer     = Op[RulesRequest, Outcome]{name: "container-set", long: true}
	RemoveContainer  = Op[DataLossRequest, Outcome]{name: "container-remove", long: true}
	RecoverContainer = Op[DataLossRequest, Outcome]{name: "container-recover", long: true}

	GetSegments = Op[None, Segments]{name: "segments"}
	SetSegment  = Op[SegmentChange, Outcome]{name: "segment-set"}

	DownNode    = Op[string, Outcome]{name: "node-down"}
	RemoveNode  = Op[string, Outcome]{name: "node-remove", long: true}
	ReplaceNode = Op[Replacement, Outcome]{name: "node-replace", long: true}

	AddMount   = Op[MountRequest, Outcome]{name: "mount"}
	Sync       = Op[string, Outcome]{name: "sync", long: true}
	GetPathMap = Op[None, PathMap]{name: "places"}
)

// None is the request of an operation that needs no details.
type None struct{}

// Outcome is what a change has come to, in lines for the operator.
type Outcome struct {
	Done     []string `json:"done"`
	Warnings []string `json:"warnings,omitempty"`
}

// Did adds a line to Done.
func (o *Outcome) Did(format string, args ...any) {
	o.Done = append(o.Done, fmt.Sprintf(format, args...))
}

// RulesRequest is the rules that a container is to have.
type RulesRequest struct {
	Path  string
	Rules *record.Rules
	// Limited says that a quota is to follow, so that no container is made if that would be refused.
	Limited bool
}

// DataLossRequest names a container, and says whether what cannot be reached of it may be given up.
type DataLossRequest struct {
	Path           string
	AcceptDataLoss bool
}

// Segments is the output of `votefs segments`.
type Segments struct {
	Segments []boot.SegmentStatus `json:"segments"`
}

// SegmentChange names the settings that are to change, and leaves the rest nil.
type SegmentChange struct {
	Name                        string
	Proof, FenceCommand, Anchor *string
	FenceTimeout                *time.Duration
}

// Replacement hands one node's part in every container to another.
type Replacement struct{ Old, New string }

// MountRequest asks for a container at a directory of this machine.
type MountRequest struct {
	Dir, Container string
	Options        MountOptions
	// Fstab means that mount(8) asks. It may ask for a mount that is already there,
	// and will ask again after the machine restarts.
	Fstab bool
}

// MountOptions are those of -o.
type MountOptions struct {
	Timeout  time.Duration `json:"timeout_ns"`
	ReadOnly bool          `json:"ro,omitempty"`
	Stale    bool          `json:"stale,omitempty"`
	NoExec   bool          `json:"noexec,omitempty"`
}

// PathMap is what a command needs to turn a path in a mount into one from the root.
type PathMap struct {
	Mounts     map[string]string // the directory that each of the node's mount points shows
	Containers map[uint16]string // each container's path, by number
	ReadOnly   map[string]bool   // by mount point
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
