package commands

import (
	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
)

func locksCommand() *cli.Command {
	return &cli.Command{
		Name:        "locks",
		Usage:       "list the advisory locks on every node, or those at PATH and below, and who waits for them",
		ArgsUsage:   "[PATH]",
		Description: "Example: votefs locks /mnt/votefs/app.db",
		Flags:       adminFlags(),
		Action:      func(c *cli.Context) error { return query(c, admin.GetLocks, pathArg(c), report.Locks) },
	}
}
