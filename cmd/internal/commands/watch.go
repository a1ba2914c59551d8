package commands

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/store/base/wake"
)

const clearScreen = "\x1b[H\x1b[2J"

// watch prints the status at each change. It outlasts a restart of the node.
func watch(c *cli.Context) error {
	ctx, stop := untilSignal(c)
	defer stop()
	var shown string
	for {
		status, err := admin.GetStatus.Call(ctx, client(c), admin.None{})
		switch text := report.Status(status); {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, admin.ErrNoNode):
			if shown != err.Error() {
				shown = err.Error()
				fmt.Fprintln(os.Stderr, "votefs:", err)
			}
		case err != nil:
			return err
		case text != shown:
			shown = text
			if err := show(c, status, heading()+text+"\n"); err != nil {
				return err
			}
		}
		if !wake.Sleep(ctx, time.Second) {
			return nil
		}
	}
}

func heading() string {
	if isTerminal(os.Stdout) {
		return clearScreen
	}
	return time.Now().Format(time.DateTime) + "\n"
}
