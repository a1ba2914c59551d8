package commands

import (
	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
)

func containerCommand() *cli.Command {
	return &cli.Command{
		Name:  "container",
		Usage: "give a directory tree its own nodes and votes",
		Subcommands: []*cli.Command{{
			Name:        "create",
			Usage:       "make an empty or missing directory the root of a new container",
			ArgsUsage:   "PATH",
			Description: "Example: votefs container create /photos --votes a=1,b=1,c=1 --witness c",
			Flags:       adminFlags(layout.Flags()...),
			Action:      createContainer,
		}, {
			Name:        "set",
			Usage:       "change a container's rules while it is in use, keeping what is not named",
			ArgsUsage:   "PATH",
			Description: "Example: votefs container set / --votes a=1,b=1,c=1 --witness c",
			Flags:       adminFlags(append(layout.Flags(), yesFlag())...),
			Action:      setContainer,
		}, {
			Name:        "list",
			Usage:       "list the containers",
			Description: "Example: votefs container list --json",
			Flags:       adminFlags(),
			Action:      listContainers,
		}, {
			Name:        "restore",
			Usage:       "make the missing containers of a saved `container list --json`, empty and with their rules",
			ArgsUsage:   "FILE",
			Description: "Example: votefs container restore /backup/containers.json",
			Flags:       adminFlags(),
			Action:      restoreContainers,
		}, {
			Name:        "remove",
			Usage:       "remove an empty container, and its directory",
			ArgsUsage:   "PATH",
			Description: "Example: votefs container remove /photos",
			Flags:       adminFlags(lossFlag("if it has no quorum, give up all that is in it")),
			Action:      func(c *cli.Context) error { return change(c, admin.RemoveContainer, dataLossRequest(c)) },
		}, {
			Name:        "recover",
			Usage:       "go on with the surviving copies, when a quorum is gone for good",
			ArgsUsage:   "PATH",
			Description: "Without --accept-data-loss it only says what may be lost.\nExample: votefs container recover /",
			Flags:       adminFlags(lossFlag("give up what only the lost nodes had")),
			Action:      func(c *cli.Context) error { return change(c, admin.RecoverContainer, dataLossRequest(c)) },
		}},
	}
}

func lossFlag(usage string) cli.Flag {
	return &cli.BoolFlag{Name: "accept-data-loss", Usage: usage, DisableDefaultText: true}
}

func dataLossRequest(c *cli.Context) admin.DataLossRequest {
	return admin.DataLossRequest{Path: pathArg(c), AcceptDataLoss: c.Bool("accept-data-loss")}
}

func createContainer(c *cli.Context) error {
	rules, err := layout.Parse(c, nil)
	if err != nil {
		return usageError(c, "%v", err)
	}
	return change(c, admin.CreateContainer, admin.RulesRequest{Path: pathArg(c), Rules: rules})
}

func setContainer(c *cli.Context) error {
	path := pathArg(c)
	current, err := admin.GetRules.Call(c.Context, client(c), path)
	if err != nil {
		return err
	}
	rules, err := layout.Parse(c, current)
	if err != nil {
		return usageError(c, "%v", err)
	}
	if err := confirm(c, fewerCopies(path, layout.Copies(current), layout.Copies(rules))); err != nil {
		return err
	}
	return changeWithProgress(c, admin.SetContainer, admin.RulesRequest{Path: path, Rules: rules}, path)
}

func listContainers(c *cli.Context) error {
	status, err := admin.GetStatus.Call(c.Context, client(c), admin.None{})
	if err != nil {
		return err
	}
	return show(c, map[string]any{"containers": status.Containers}, report.Containers(status.Containers))
}
