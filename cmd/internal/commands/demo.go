package commands

import (
	"os"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/demo"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:        "demo",
		Usage:       "run three throwaway nodes on this machine, mounted at DIR/a, DIR/b and DIR/c",
		ArgsUsage:   "DIR",
		Description: "Example: votefs demo ./mnt",
		Action: func(c *cli.Context) error {
			ctx, stop := untilSignal(c)
			defer stop()
			return demo.Run(ctx, c.Args().First(), os.Stdout)
		},
	}
}
