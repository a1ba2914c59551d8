package wake

import (
	"context"
	"time"
)

// Pace returns a function for slow work to call between its steps. That rests for ratio times as long
// as the step took, and fails once ctx has ended.
func Pace(ctx context.Context, ratio int) func() error {
	const longestRest = 10 * time.Second // a step may have been waiting, and not working
	began := time.Now()
	return func() error {
		if ratio > 0 {
			Sleep(ctx, min(time.Since(began)*time.Duration(ratio), longestRest))
			began = time.Now()
		}
		return ctx.Err()
	}
}
