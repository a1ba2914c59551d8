package commands

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/node"
	"votefs/cmd/internal/value"
)

func optionsFlag() cli.Flag {
	return &cli.StringSliceFlag{
		Name:  "o",
		Usage: "mount `OPTIONS`: timeout=30s is how long a call waits for a quorum (0 for ever), ro forbids writes, noexec running programs, stale reads the nearest copy with no quorum",
	}
}

func mountCommand() *cli.Command {
	return &cli.Command{
		Name:        "mount",
		Usage:       "ask this machine's node for one more mount, which lasts until umount",
		ArgsUsage:   "DIR",
		Description: "Example: votefs mount /mnt/photos --container /photos -o stale",
		Flags:       adminFlags(&cli.StringFlag{Name: "container", Value: "/", Usage: "mount the container at `PATH`"}, optionsFlag()),
		Action: func(c *cli.Context) error {
			options, err := parseMountOptions(strings.Join(c.StringSlice("o"), ","))
			if err != nil {
				return usageError(c, "%v", err)
			} else if c.Args().First() == "" {
				return usageError(c, "DIR is empty")
			}
			dir, err := filepath.Abs(c.Args().First())
			if err != nil {
				return err
			}
			return change(c, admin.AddMount, admin.MountRequest{Dir: dir, Container: fromRoot(c, c.String("container")), Options: options})
		},
	}
}

func parseMountOptions(text string) (options admin.MountOptions, err error) {
	options.Timeout = node.DefaultTimeout
	for option := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		switch name, text, _ := strings.Cut(option, "="); {
		case name == "timeout":
			options.Timeout, err = value.Duration(text)
			if err != nil {
				return options, fmt.Errorf("-o timeout: %w", err)
			}
		case option == "ro" || option == "rw":
			options.ReadOnly = option == "ro"
		case option == "noexec" || option == "exec":
			options.NoExec = option == "noexec"
		case option == "stale":
			options.Stale = true
		default:
			return options, fmt.Errorf("unknown mount option %q: use timeout=TIME, ro, rw, noexec or stale", option)
		}
	}
	return options, nil
}
