package commands

import (
	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
)

func nodeCommand() *cli.Command {
	return &cli.Command{
		Name:  "node",
		Usage: "list, remove and replace nodes, or vouch that one is off",
		Subcommands: []*cli.Command{{
			Name:        "list",
			Usage:       "list the nodes and what each represents",
			Description: "Example: votefs node list --json",
			Flags:       adminFlags(),
			Action:      listNodes,
		}, {
			Name:        "remove",
			Usage:       "take a node out of every container, and refuse its key from then on",
			ArgsUsage:   "NAME",
			Description: "Refused if some container cannot spare it.\nExample: votefs node remove c",
			Flags:       adminFlags(yesFlag()),
			Action:      removeNode,
		}, {
			Name:        "replace",
			Usage:       "give NEW, which has joined, OLD's part in every container",
			ArgsUsage:   "OLD NEW",
			Description: "Example: votefs node replace c d",
			Flags:       adminFlags(),
			Action: func(c *cli.Context) error {
				return changeWithProgress(c, admin.ReplaceNode, admin.Replacement{Old: c.Args().Get(0), New: c.Args().Get(1)}, "")
			},
		}, {
			Name:        "down",
			Usage:       "vouch that a node is switched off, so that its ghost can vote",
			ArgsUsage:   "NAME",
			Description: "Be sure: if it is only cut off, both sides may write.\nExample: votefs node down b",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return change(c, admin.DownNode, c.Args().First()) },
		}},
	}
}

func listNodes(c *cli.Context) error {
	status, err := admin.GetStatus.Call(c.Context, client(c), admin.None{})
	if err != nil {
		return err
	}
	return show(c, map[string]any{"nodes": status.Nodes}, report.Nodes(status))
}

func removeNode(c *cli.Context) error {
	status, err := admin.GetStatus.Call(c.Context, client(c), admin.None{})
	if err != nil {
		return err
	}
	name := c.Args().First()
	var warnings []string
	for _, container := range status.Containers {
		// What will be refused needs no warning.
		if rules, err := layout.Described(container); err == nil && name != status.Self && container.Writable {
			if next, err := layout.Without(rules, name); err == nil {
				warnings = append(warnings, fewerCopies(container.Path, layout.Copies(rules), layout.Copies(next)))
			}
		}
	}
	if err := confirm(c, warnings...); err != nil {
		return err
	}
	return changeWithProgress(c, admin.RemoveNode, name, "")
}
