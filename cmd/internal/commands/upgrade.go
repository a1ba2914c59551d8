package commands

import (
	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
)

func upgradeCommand() *cli.Command {
	return &cli.Command{
		Name:  "upgrade",
		Usage: "show how far an upgrade has come, or finish it",
		Subcommands: []*cli.Command{{
			Name:        "status",
			Usage:       "show each node's release and newest level, and the cluster's level",
			Description: "Example: votefs upgrade status --json",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return query(c, admin.GetUpgrade, admin.None{}, report.Upgrade) },
		}, {
			Name:        "finish",
			Usage:       "raise the cluster to the newest level, after which the older release cannot be put back",
			Description: "Refused while any node runs an older release or does not answer.\nExample: votefs upgrade finish",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return change(c, admin.FinishUpgrade, admin.None{}) },
		}},
	}
}
