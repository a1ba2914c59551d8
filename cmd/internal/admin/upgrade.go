package admin

// The operations of `votefs upgrade`.
var (
	GetUpgrade    = Op[None, UpgradeStatus]{name: "upgrade-status"}
	FinishUpgrade = Op[None, Outcome]{name: "upgrade-finish", long: true} // each of its steps has a limit
)

// UpgradeStatus is the output of `votefs upgrade status`.
type UpgradeStatus struct {
	Self        string        `json:"self"`
	Level       int           `json:"level"`
	NewestLevel int           `json:"newest_level"` // that this node knows
	Nodes       []NodeRelease `json:"nodes"`
	// Advice says what is left to do, and is empty if nothing is.
	Advice []string `json:"advice"`
}

// NodeRelease is what one node runs. Release and NewestLevel are zero unless it is up.
type NodeRelease struct {
	Name        string `json:"name"`
	Up          bool   `json:"up"`
	Release     string `json:"release"`
	NewestLevel int    `json:"newest_level"`
}
