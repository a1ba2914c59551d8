package commands

import (
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/cmd/internal/volume"
	"votefs/cmd/internal/volume/csi"
)

func volumeCommand() *cli.Command {
	return &cli.Command{
		Name:  "volume",
		Usage: "see to the volumes of Docker, Podman and Kubernetes",
		Subcommands: []*cli.Command{{
			Name:        "list",
			Usage:       "list the volumes, and the nodes that use each",
			Description: "Example: votefs volume list",
			Flags:       adminFlags(),
			Action:      func(c *cli.Context) error { return query(c, admin.ListVolumes, admin.None{}, report.Volumes) },
		}, {
			Name:        "remove",
			Usage:       "remove a volume, with all that is in it",
			ArgsUsage:   "NAME",
			Description: "Example: votefs volume remove uploads",
			Flags:       adminFlags(&cli.BoolFlag{Name: "force", Usage: "even if it is in use, or Kubernetes has snapshots of it", DisableDefaultText: true}),
			Action: func(c *cli.Context) error {
				return change(c, admin.RemoveVolume, admin.VolumeRemoval{Name: c.Args().First(), Force: c.Bool("force")})
			},
		}},
	}
}

func csiCommand() *cli.Command {
	return &cli.Command{
		Name:        "csi",
		Usage:       "run the CSI driver " + csi.Name + " for Kubernetes, beside this machine's node",
		Description: "Example: votefs csi --endpoint unix:///csi/csi.sock",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "endpoint", Usage: "answer on `unix://SOCKET`"},
			&cli.StringFlag{Name: "node-id", Usage: "the `NAME` to give Kubernetes for this machine", DefaultText: "the host's name"},
			dataFlag(),
		},
		Action: func(c *cli.Context) (err error) {
			path, ok := strings.CutPrefix(c.String("endpoint"), "unix://")
			if !ok || path == "" {
				return usageError(c, "--endpoint must name a socket, such as unix:///csi/csi.sock")
			}
			driver := csi.Options{Node: volume.Node{Client: client(c)}, NodeID: c.String("node-id"), Release: ownVersion().Release}
			driver.Warn = func(err error) { warn(err.Error()) }
			if driver.NodeID == "" {
				if driver.NodeID, err = os.Hostname(); err != nil {
					return err
				}
			}
			listener, err := volume.Listen(path)
			if err != nil {
				return err
			}
			ctx, stop := untilSignal(c)
			defer stop()
			return csi.Serve(ctx, listener, driver)
		},
	}
}
