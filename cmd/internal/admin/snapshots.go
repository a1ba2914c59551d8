package admin

import "time"

// The operations on snapshots, copies and quotas.
var (
	CreateSnapshot  = Op[SnapshotRequest, CreatedSnapshot]{name: "snapshot-create", long: true}
	ListSnapshots   = Op[string, SnapshotList]{name: "snapshot-list", long: true}
	RemoveSnapshot  = Op[SnapshotRequest, Outcome]{name: "snapshot-remove", long: true}
	RestoreSnapshot = Op[SnapshotRequest, Outcome]{name: "snapshot-restore", long: true}
	DiffSnapshots   = Op[SnapshotRequest, SnapshotDiff]{name: "snapshot-diff", long: true}
	SetSchedule     = Op[ScheduleChange, Outcome]{name: "snapshot-schedule", long: true}
	Clone           = Op[SnapshotRequest, Outcome]{name: "clone", long: true}
	SetQuota        = Op[QuotaChange, Outcome]{name: "quota", long: true}
)

// SnapshotRequest names a path, and so its container, and a snapshot of that. Paths are bytes, which JSON's strings are not.
type SnapshotRequest struct {
	Path []byte
	Name string
	// To is the second snapshot of a comparison, and Dest where a copy is to be. Either may be empty.
	To   string
	Dest []byte
}

// CreatedSnapshot is the output of `votefs snapshot create`.
type CreatedSnapshot struct {
	Outcome
	Container string `json:"container"`
	Name      string `json:"name"`
}

// SnapshotList is the output of `votefs snapshot list`.
type SnapshotList struct {
	Container string     `json:"container"`
	Snapshots []Snapshot `json:"snapshots"` // the oldest first
	Schedule  Schedule   `json:"schedule"`
}

// Snapshot is one of a container's.
type Snapshot struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
	// Scheduled is hourly, daily or weekly if the schedule made it, and will remove it.
	Scheduled string `json:"scheduled,omitempty"`
	// FreesBytes is the most that removing it alone would give back.
	FreesBytes uint64 `json:"frees_bytes"`
}

// Schedule is how many snapshots are kept.
type Schedule struct {
	Hourly uint32 `json:"hourly"`
	Daily  uint32 `json:"daily"`
	Weekly uint32 `json:"weekly"`
}

// ScheduleChange leaves what is nil as it is.
type ScheduleChange struct {
	Path                  string
	Hourly, Daily, Weekly *uint32
}

// SnapshotDiff is the output of `votefs snapshot diff`.
type SnapshotDiff struct {
	Changes []PathChange `json:"changes"`
}

// PathChange is a path that has been added (A), modified (M) or deleted (D). One that is not all visible text is quoted.
type PathChange struct {
	Change string `json:"change"`
	Path   string `json:"path"`
}

// QuotaChange leaves what is nil as it is.
type QuotaChange struct {
	Path         string
	Bytes, Files *int64
}

// Quota is a container's limits, of which 0 is none, and its use of them.
type Quota struct {
	Bytes     int64 `json:"bytes"`
	Files     int64 `json:"files"`
	UsedBytes int64 `json:"used_bytes"`
	UsedFiles int64 `json:"used_files"`
}
