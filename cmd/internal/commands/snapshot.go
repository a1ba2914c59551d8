package commands

import (
	"errors"
	"math"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/cmd/internal/value"
)

func snapshotCommand() *cli.Command {
	keep := func(name string) cli.Flag {
		return &cli.StringFlag{Name: name, Usage: "keep `N` " + name + " snapshots", DefaultText: "as before"}
	}
	return &cli.Command{
		Name:  "snapshot",
		Usage: "keep a container as it is at one instant, under .snapshots in its root",
		Subcommands: []*cli.Command{{
			Name:        "create",
			Usage:       "take a snapshot of the container that holds PATH; NAME defaults to the time",
			ArgsUsage:   "PATH [NAME]",
			Description: "Example: votefs snapshot create /mnt/votefs before-upgrade",
			Flags:       adminFlags(),
			Action: func(c *cli.Context) error {
				return query(c, admin.CreateSnapshot, snapshotRequest(c), func(made admin.CreatedSnapshot) string { return made.Done[0] + "\n" })
			},
		}, {
			Name:        "list",
			Usage:       "list the snapshots, with the space that removing each would free",
			ArgsUsage:   "PATH",
			Description: "Example: votefs snapshot list /mnt/votefs",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return query(c, admin.ListSnapshots, pathArg(c), report.Snapshots) },
		}, {
			Name:        "remove",
			Usage:       "remove a snapshot",
			ArgsUsage:   "PATH NAME",
			Description: "Example: votefs snapshot remove /mnt/votefs before-upgrade",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return change(c, admin.RemoveSnapshot, snapshotRequest(c)) },
		}, {
			Name:      "restore",
			Usage:     "put a file or tree back as a snapshot has it, copying no bytes",
			ArgsUsage: "PATH NAME",
			Description: `Without --to, whatever has been added or changed below PATH since the snapshot is lost.
Example: votefs snapshot restore /mnt/votefs/site before-upgrade`,
			Flags: adminFlags(&cli.StringFlag{Name: "to", Usage: "leave PATH as it is, and make `DEST` in the same container"}),
			Action: func(c *cli.Context) error {
				request := snapshotRequest(c)
				if c.Args().First() == "" || c.IsSet("to") && c.String("to") == "" { // it would mean the working directory
					return usageError(c, "a path is empty")
				} else if c.IsSet("to") {
					request.Dest = []byte(fromRoot(c, c.String("to")))
				}
				return change(c, admin.RestoreSnapshot, request)
			},
		}, {
			Name:        "diff",
			Usage:       "list the paths below PATH that were added (A), modified (M) or deleted (D); TO defaults to now",
			ArgsUsage:   "PATH FROM [TO]",
			Description: "Example: votefs snapshot diff /mnt/votefs/site before-upgrade",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return query(c, admin.DiffSnapshots, snapshotRequest(c), report.Diff) },
		}, {
			Name:        "schedule",
			Usage:       "have the cluster take snapshots, and keep so many of them; all 0 ends that",
			ArgsUsage:   "PATH",
			Description: "Example: votefs snapshot schedule /mnt/votefs --hourly 24 --daily 7 --weekly 4",
			Flags:       adminFlags(keep("hourly"), keep("daily"), keep("weekly")),
			Action:      setSchedule,
		}},
	}
}

func snapshotRequest(c *cli.Context) admin.SnapshotRequest {
	return admin.SnapshotRequest{Path: []byte(pathArg(c)), Name: c.Args().Get(1), To: c.Args().Get(2)}
}

func setSchedule(c *cli.Context) error {
	request := admin.ScheduleChange{Path: pathArg(c)}
	for flag, count := range map[string]**uint32{"hourly": &request.Hourly, "daily": &request.Daily, "weekly": &request.Weekly} {
		n, err := limit(c, flag, value.Count)
		if err != nil {
			return err
		} else if n != nil {
			*count = new(uint32(min(*n, math.MaxUint32)))
		}
	}
	return change(c, admin.SetSchedule, request)
}

// limit returns nil if the flag was left out.
func limit(c *cli.Context, flag string, parse func(string) (uint64, error)) (*int64, error) {
	if !c.IsSet(flag) {
		return nil, nil
	}
	n, err := parse(c.String(flag))
	if err == nil && n > math.MaxInt64/2 {
		err = errors.New("that is too large; 0 sets no limit")
	}
	if err != nil {
		return nil, usageError(c, "--%s: %v", flag, err)
	}
	return new(int64(n)), nil
}

func cloneCommand() *cli.Command {
	return &cli.Command{
		Name:        "clone",
		Usage:       "copy a file or tree as it is at one instant, within a container, sharing its bytes",
		ArgsUsage:   "SOURCE DEST",
		Description: "Example: votefs clone /mnt/votefs/db /mnt/votefs/db-for-testing",
		Flags:       adminFlags(),
		Action: func(c *cli.Context) error {
			return change(c, admin.Clone, admin.SnapshotRequest{Path: []byte(pathArg(c)), Dest: []byte(fromRoot(c, c.Args().Get(1)))})
		},
	}
}
