package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/store/base/wake"
)

const exitDamaged = 3

func scrubCommand() *cli.Command {
	return &cli.Command{
		Name:      "scrub",
		Usage:     "verify every checksum on every copy, check the tree, and repair",
		ArgsUsage: "[PATH]",
		Description: "It covers all that is at or below PATH (default /), while the filesystem is in use, and can be interrupted.\n" +
			"Exits 0 if all is sound or has been repaired, 1 if something could not be checked, and 3 if damage remains or data is lost.\n" +
			"Example: votefs scrub /photos",
		Flags:  adminFlags(&cli.BoolFlag{Name: "quiet", Usage: "show no progress, and print nothing if nothing is found", DisableDefaultText: true}),
		Action: scrub,
	}
}

func scrub(c *cli.Context) error {
	path := pathArg(c)
	ctx, stop := untilSignal(c)
	var showing sync.WaitGroup
	if !c.Bool("quiet") {
		showing.Go(func() { showScrubProgress(ctx, client(c)) })
	}
	result, err := admin.RunScrub.Call(ctx, client(c), path)
	if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted; what was repaired stays repaired, and the node's log lists what was found")
	}
	stop()
	showing.Wait()
	if err != nil {
		return err
	}
	text := report.Scrub(result)
	if c.Bool("quiet") && result.Clean() {
		text = ""
	}
	switch err := show(c, result, text); {
	case err != nil:
		return err
	case result.Damaged():
		return exitError{code: exitDamaged}
	case result.Partial():
		return exitError{code: exitFailure}
	}
	return nil
}

func showScrubProgress(ctx context.Context, node admin.Client) {
	interval, before, after := 5*lineInterval, "", "\n"
	if isTerminal(os.Stderr) {
		interval, before, after = barInterval, eraseLine, ""
	}
	defer fmt.Fprint(os.Stderr, before)
	for pause := min(interval, lineInterval); wake.Sleep(ctx, pause); pause = interval {
		if p, err := admin.GetScrubProgress.Call(ctx, node, admin.None{}); err == nil && p.Path != "" {
			fmt.Fprint(os.Stderr, before, report.ScrubProgress(p), after)
		}
	}
}
