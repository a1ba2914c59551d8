package admin

import "slices"

// The operations of `votefs scrub`.
var (
	RunScrub         = Op[string, ScrubResult]{name: "scrub", long: true}
	GetScrubProgress = Op[None, ScrubProgress]{name: "scrub-progress"}
)

// What has become of a Finding.
const (
	Repaired   = "mended"
	Lost       = "lost" // the structure is sound again, and something is gone for good
	Unrepaired = "unmended"
)

// ScrubResult is the output of `votefs scrub`.
type ScrubResult struct {
	Containers []ScrubbedContainer `json:"containers"`
}

// ScrubbedContainer is what a scrub has found in one container.
type ScrubbedContainer struct {
	Path    string   `json:"path"` // that was scrubbed, which may lie inside the container
	Nodes   []string `json:"nodes"`
	Records uint64   `json:"records"`
	Bytes   uint64   `json:"bytes"` // of files' data, over all the copies

	// The counts take in the findings that are too many to list.
	Repaired   uint64      `json:"mended"`
	Lost       uint64      `json:"lost"`
	Unrepaired uint64      `json:"unmended"`
	Findings   []Finding   `json:"findings"`
	Unchecked  []Unchecked `json:"unchecked"`
}

// Finding is one kind of damage to one file, or to a store.
type Finding struct {
	Kind    string `json:"kind"`
	Outcome string `json:"outcome"`
	Node    string `json:"node,omitempty"` // unless it is the same on every copy
	Path    string `json:"path,omitempty"`
	Inode   uint64 `json:"inode,omitempty"`
	Detail  string `json:"detail"`
	Count   uint64 `json:"count"`
}

// Unchecked is a representative that a scrub has left out or, with no node, a part of the work.
type Unchecked struct {
	Node   string `json:"node,omitempty"`
	Reason string `json:"reason"`
}

// ScrubProgress is how far the node's scrub has come. Path is empty if there is none.
type ScrubProgress struct {
	Path, Stage    string
	Records, Bytes uint64
	Found          uint64
}

// Damaged reports whether something is lost or still wrong.
func (s ScrubResult) Damaged() bool {
	return slices.ContainsFunc(s.Containers, func(c ScrubbedContainer) bool { return c.Lost+c.Unrepaired > 0 })
}

// Partial reports whether something could not be checked.
func (s ScrubResult) Partial() bool {
	return slices.ContainsFunc(s.Containers, func(c ScrubbedContainer) bool { return len(c.Unchecked) > 0 })
}

// Clean reports whether everything was checked, and nothing found.
func (s ScrubResult) Clean() bool {
	return !slices.ContainsFunc(s.Containers, func(c ScrubbedContainer) bool { return len(c.Findings)+len(c.Unchecked) > 0 })
}
