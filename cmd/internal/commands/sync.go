package commands

import (
	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
)

func syncCommand() *cli.Command {
	return &cli.Command{
		Name:        "sync",
		Usage:       "wait until all that this node's mounts have changed is committed, or all in the container of PATH and below",
		ArgsUsage:   "[PATH]",
		Description: "Example: votefs sync /mnt/votefs/photos",
		Flags:       adminFlags(),
		Action:      func(c *cli.Context) error { return change(c, admin.Sync, pathArg(c)) },
	}
}
