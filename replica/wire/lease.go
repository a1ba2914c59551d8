package wire

import (
	"time"

	"golang.org/x/sys/unix"
)

const (
	// LeaseTime is how long a representative's grant to a coordinator lasts. It sets the time
	// that a takeover needs, and all nodes must agree on it.
	LeaseTime = time.Second
	// RenewEvery is how often coordinators and sessions renew their leases.
	RenewEvery = LeaseTime / 5
	// StallTime is how long a disk may take over a write before others stop counting on it.
	StallTime = 2 * LeaseTime
)

// Discount returns how long the holder of a lease may rely on it. The margin covers clocks whose
// rates differ by up to 2%.
func Discount(lease time.Duration) time.Duration { return lease - lease/50 }

// Clock returns the time since some moment in the past. It never jumps and never stops.
type Clock func() time.Duration

// BootClock is the real Clock. Unlike Go's monotonic time, it counts while the machine is suspended.
func BootClock() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("reading CLOCK_BOOTTIME: " + err.Error()) // no lease is safe without it
	}
	return time.Duration(now.Nano())
}

const (
	// TenureTime is how long a silent session keeps its advisory locks.
	TenureTime = 10 * time.Second
	// StreamSilence is how long a session may go without renewing before its coordinator believes nothing more
	// from its stream.
	StreamSilence = 4 * time.Second
)
