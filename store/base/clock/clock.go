// Package clock has the one assumption about time that leases make: that CLOCK_BOOTTIME runs at the same rate, within
// 2%, on every node.
package clock

import (
	"time"

	"golang.org/x/sys/unix"
)

// Clock returns the time since some moment in the past. It never jumps and never stops.
type Clock func() time.Duration

// Boot is the real Clock. Unlike Go's monotonic time, it counts while the machine is suspended.
func Boot() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("reading CLOCK_BOOTTIME: " + err.Error()) // no lease is safe without it
	}
	return time.Duration(now.Nano())
}

// Discount returns how long the holder of a lease may rely on it. The margin covers clocks whose
// rates differ by up to 2%.
func Discount(lease time.Duration) time.Duration { return lease - lease/50 }
