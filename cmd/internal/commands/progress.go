package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/store/base/wake"
)

const (
	barInterval  = 250 * time.Millisecond
	lineInterval = 2 * time.Second
	eraseLine    = "\r\x1b[K"
)

// changeWithProgress is change for an operation that fills representatives of
// the container at path, or of any container if path is empty.
func changeWithProgress[Request any](c *cli.Context, op admin.Op[Request, admin.Outcome], request Request, path string) error {
	ctx, stop := untilSignal(c)
	var showing sync.WaitGroup
	showing.Go(func() { showProgress(ctx, client(c), path) })
	outcome, err := op.Call(ctx, client(c), request)
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted, with either the old rules or the new in force; run the same command again to finish")
	}
	stop()
	showing.Wait()
	return conclude(c, outcome, err)
}

func showProgress(ctx context.Context, node admin.Client, path string) {
	terminal, interval := isTerminal(os.Stderr), lineInterval
	if terminal {
		interval = barInterval
		defer fmt.Fprint(os.Stderr, eraseLine)
	}
	var progress report.Progress
	var shown string
	for pause := barInterval; wake.Sleep(ctx, pause); pause = interval {
		status, err := admin.GetStatus.Call(ctx, node, admin.None{})
		if err != nil {
			continue
		}
		switch fraction, line := progress.Update(status, path); {
		case line == "" || line == shown:
		case terminal:
			shown = line
			fmt.Fprint(os.Stderr, eraseLine, report.Bar(fraction), " ", line)
		default:
			shown = line
			fmt.Fprintln(os.Stderr, line)
		}
	}
}
