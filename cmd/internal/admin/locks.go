package admin

// LockList are the advisory locks of a cluster.
type LockList struct {
	Locks []LockInfo `json:"locks"`
	// Unanswered names the nodes whose locks are missing from the list.
	Unanswered []string `json:"unanswered"`
}

// LockInfo is an advisory lock, or a request that waits for one.
type LockInfo struct {
	Path      string  `json:"path"` // from the filesystem's root; empty if it is not known
	Inode     uint64  `json:"inode"`
	Type      string  `json:"type"` // flock or fcntl
	Exclusive bool    `json:"exclusive"`
	Start     uint64  `json:"start"`
	End       *uint64 `json:"end"` // inclusive; null for the end of the file
	Node      string  `json:"node"`
	Pid       uint32  `json:"pid"`
	Command   string  `json:"command"`
	Waiting   bool    `json:"waiting"`
}
