package commands

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"votefs/cmd/internal/node"
	"votefs/cmd/internal/report"
)

func exportCommand() *cli.Command {
	return &cli.Command{
		Name:      "export",
		Usage:     "write a tar stream of the files in a stopped node's data directory, with no cluster",
		ArgsUsage: "[PATH]",
		Description: `PATH is from the filesystem's root. The data directory is only read.
Whatever this copy lacks is named on standard error, and makes the exit code 1.
Example: votefs export /photos | tar --xattrs --xattrs-include='*' -xp -C /rescued`,
		Flags: []cli.Flag{dataFlag()},
		Action: func(c *cli.Context) error {
			if term.IsTerminal(int(os.Stdout.Fd())) {
				return usageError(c, "the output is a tar stream, so send it to a file or to tar")
			}
			ctx, stop := untilSignal(c)
			defer stop()
			out, lacks := bufio.NewWriterSize(os.Stdout, 1<<20), 0
			err := node.Export(ctx, c.String("data"), path.Join("/", c.Args().First()), out, func(path, what string) {
				lacks++
				warn(report.Printable(path) + ": " + what)
			})
			if err = errors.Join(err, out.Flush()); err == nil && lacks > 0 {
				return fmt.Errorf("the archive is whole but for the %s above; another node's copy may have more", report.Count(lacks, "warning"))
			}
			return err
		},
	}
}
