package wire

import "time"

const (
	// LeaseTime is how long a representative's grant to a coordinator lasts. It sets the time
	// that a takeover needs, and all nodes must agree on it.
	LeaseTime = time.Second
	// RenewEvery is how often coordinators and sessions renew their leases.
	RenewEvery = LeaseTime / 5
	// StallTime is how long a disk may take over a write before others stop counting on it.
	StallTime = 2 * LeaseTime
	// LockTermTime is how long a silent session keeps its advisory locks.
	LockTermTime = 10 * time.Second
	// RestartTime is how long a session that is moving to another process keeps its locks, although others wait for them.
	RestartTime = 5 * time.Second
	// StreamSilence is how long a session may go without renewing before its coordinator believes nothing more
	// from its stream.
	StreamSilence = 4 * time.Second
)
