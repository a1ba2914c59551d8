package admin

import "time"

// VolumesDir is where the containers are that serve as volumes.
const VolumesDir = "/volumes"

// The operations on volumes.
var (
	CreateVolume = Op[VolumeRequest, Volume]{name: "volume-create", long: true}
	RemoveVolume = Op[VolumeRemoval, Outcome]{name: "volume-remove", long: true}
	ListVolumes  = Op[None, VolumeList]{name: "volume-list"}
	UseVolume    = Op[VolumeUse, None]{name: "volume-use"}
	// MarkFilled says that a volume has all that its source has.
	MarkFilled = Op[string, None]{name: "volume-filled"}
	// NameVolumeSnapshot records a snapshot under a name that no other volume's has or, without a Volume, forgets the name.
	NameVolumeSnapshot = Op[VolumeSnapshot, VolumeSnapshot]{name: "volume-snapshot"}
)

// VolumeRequest asks for a volume. Asking again, from any node, finishes or finds the same one.
type VolumeRequest struct {
	Name    string
	Options map[string]string
	// Source is a path from the filesystem's root. The caller is to copy that in, and then call MarkFilled.
	Source string
}

// VolumeRemoval removes a volume with all that is in it.
type VolumeRemoval struct {
	Name string
	// Force disregards its users and its snapshots.
	Force bool
}

// VolumeUse notes that something on this node has begun to use a volume or, with Ended, no longer does.
type VolumeUse struct {
	Name, User string
	Ended      bool
}

// VolumeList is the output of `votefs volume list`.
type VolumeList struct {
	Volumes   []Volume         `json:"volumes"`
	Snapshots []VolumeSnapshot `json:"snapshots,omitempty"`
}

// The states of a volume.
const (
	VolumeMaking   = "making"
	VolumeFilling  = "filling"
	VolumeReady    = "ready"
	VolumeRemoving = "removing"
)

// Volume is the container of that name under VolumesDir.
type Volume struct {
	Name    string            `json:"name"`
	State   string            `json:"state"`
	Created time.Time         `json:"created,omitzero"`
	Options map[string]string `json:"options,omitempty"`
	Source  string            `json:"source,omitempty"`
	// Lacks names the nodes that were down when it was made, until they have their part in it.
	Lacks  []string `json:"lacks,omitempty"`
	UsedOn []string `json:"used_on,omitempty"`
}

// VolumeSnapshot is a snapshot that Kubernetes knows.
type VolumeSnapshot struct {
	Name    string    `json:"name"`
	Volume  string    `json:"volume"`
	Created time.Time `json:"created"`
}
