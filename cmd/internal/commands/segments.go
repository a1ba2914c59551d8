package commands

import (
	"github.com/urfave/cli/v2"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
)

func segmentsCommand() *cli.Command {
	return &cli.Command{
		Name:        "segments",
		Usage:       "show each segment's nodes, proof of death, boot service and ghosts",
		Description: "Example: votefs segments --json",
		Flags:       adminFlags(),
		Action:      func(c *cli.Context) error { return query(c, admin.GetSegments, admin.None{}, report.Segments) },
	}
}

func segmentCommand() *cli.Command {
	return &cli.Command{
		Name:  "segment",
		Usage: "choose how a segment's nodes are proven dead",
		Subcommands: []*cli.Command{{
			Name:        "set",
			Usage:       "set a segment's proof",
			ArgsUsage:   "NAME",
			Description: `Example: votefs segment set default --proof fence --fence-command 'power-off "$1"'`,
			Flags: adminFlags(
				&cli.StringFlag{Name: "proof", Usage: "`PROOF` is none, majority, fence or trusted"},
				&cli.StringFlag{Name: "fence-command", Usage: "for fence: shell `COMMAND` that switches off node $1 at address $2"},
				durationFlag("fence-timeout", boot.DefaultFenceTimeout, "for fence: the longest `TIME` that the command takes, which is also how long one side of a cut waits for the other"),
				&cli.StringFlag{Name: "anchor", Usage: "for trusted: the segment's router, as `HOST` to ping or HOST:PORT to connect to"},
			),
			Action: setSegment,
		}},
	}
}

func setSegment(c *cli.Context) error {
	request := admin.SegmentChange{Name: c.Args().First(), Proof: given(c, "proof")}
	request.FenceCommand, request.Anchor = given(c, "fence-command"), given(c, "anchor")
	if c.IsSet("fence-timeout") {
		timeout, err := duration(c, "fence-timeout")
		if err != nil {
			return err
		}
		request.FenceTimeout = &timeout
	}
	if request == (admin.SegmentChange{Name: request.Name}) {
		return usageError(c, "there is nothing to set: give --proof")
	}
	return change(c, admin.SetSegment, request)
}
