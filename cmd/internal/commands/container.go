package commands

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/report"
	"votefs/cmd/internal/value"
	"votefs/store/record"
)

func containerCommand() *cli.Command {
	return &cli.Command{
		Name:  "container",
		Usage: "give a directory tree its own nodes and votes",
		Subcommands: []*cli.Command{{
			Name:        "create",
			Usage:       "make an empty or missing directory the root of a new container",
			ArgsUsage:   "PATH",
			Description: "With a quota and no --votes, it starts from the rules of the root container.\nExample: votefs container create /photos --votes a=1,b=1,c=1 --witness c",
			Flags:       adminFlags(append(layout.Flags(), quotaFlags()...)...),
			Action:      createContainer,
		}, {
			Name:        "set",
			Usage:       "change a container's rules or quota while it is in use, keeping what is not named",
			ArgsUsage:   "PATH",
			Description: "Example: votefs container set / --votes a=1,b=1,c=1 --witness c",
			Flags:       adminFlags(append(append(layout.Flags(), quotaFlags()...), yesFlag())...),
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
	path := pathArg(c)
	quota, err := quotaChange(c, path)
	var rules *record.Rules
	if err == nil && quota != nil && !c.IsSet("votes") {
		rules, err = admin.GetRules.Call(c.Context, client(c), "/")
	}
	if err != nil {
		return err
	}
	rules, err = layout.Parse(c, rules)
	if err != nil {
		return usageError(c, "%v", err)
	}
	outcome, err := admin.CreateContainer.Call(c.Context, client(c), admin.RulesRequest{Path: path, Rules: rules, Limited: quota != nil})
	if err != nil {
		return err
	}
	if err := addQuota(c, quota, &outcome); err != nil {
		return fmt.Errorf("%s is made, but has no quota (%w); give it one with `votefs container set`", path, err)
	}
	return conclude(c, outcome, nil)
}

func setContainer(c *cli.Context) error {
	path := pathArg(c)
	quota, err := quotaChange(c, path)
	if err != nil {
		return err
	} else if quota != nil && !hasRules(c) {
		return change(c, admin.SetQuota, *quota)
	}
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
	var limited admin.Outcome
	if err := addQuota(c, quota, &limited); err != nil {
		return err
	} else if quota != nil && !c.Bool("json") {
		fmt.Println(limited.Done[0])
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

// restoreContainers makes the containers of a saved `container list --json` that are missing, the outer ones first.
func restoreContainers(c *cli.Context) error {
	data, err := os.ReadFile(c.Args().First())
	if err != nil {
		return err
	}
	var saved struct{ Containers []admin.ContainerStatus }
	if json.Unmarshal([]byte(value.Text(data)), &saved) != nil || len(saved.Containers) == 0 {
		return fmt.Errorf("%s is not the output of `votefs container list --json`", c.Args().First())
	}
	places, err := admin.GetPathMap.Call(c.Context, client(c), admin.None{})
	if err != nil {
		return err
	}
	status, err := admin.GetStatus.Call(c.Context, client(c), admin.None{})
	if err != nil {
		return err
	}
	slices.SortFunc(saved.Containers, func(a, b admin.ContainerStatus) int { return strings.Compare(a.Path, b.Path) })
	var all admin.Outcome
	for _, want := range saved.Containers {
		rules, err := layout.Described(want)
		if err != nil {
			return fmt.Errorf("cannot restore %s: %w", want.Path, err)
		}
		if slices.ContainsFunc(status.Containers, func(has admin.ContainerStatus) bool { return has.Path == want.Path && !has.Unfinished }) {
			all.Did("%s exists, and is left as it is. It was saved with %s", want.Path, layout.Format(rules))
			continue
		}
		makeParent(places, want.Path)
		outcome, err := admin.CreateContainer.Call(c.Context, client(c), admin.RulesRequest{Path: want.Path, Rules: rules, Limited: want.Quota != nil})
		if err == nil && want.Quota != nil {
			err = addQuota(c, &admin.QuotaChange{Path: want.Path, Bytes: &want.Quota.Bytes, Files: &want.Quota.Files}, &outcome)
		}
		if err != nil {
			return fmt.Errorf("cannot restore %s with %s: %w; those before it are made, and it is safe to run this again", want.Path, layout.Format(rules), err)
		}
		all.Done, all.Warnings = append(all.Done, outcome.Done...), append(all.Warnings, outcome.Warnings...)
	}
	return conclude(c, all, nil)
}

// makeParent does what it can through a mount of the root. The container's creation says if that was not enough.
func makeParent(places admin.PathMap, container string) {
	for dir, shown := range places.Mounts {
		if shown == "/" && os.MkdirAll(filepath.Join(dir, path.Dir(path.Clean("/"+container))), 0o755) == nil {
			return
		}
	}
}
