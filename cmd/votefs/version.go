package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/membership"
	"votefs/store"
)

const unknown = "unknown"

type version struct {
	Release    string `json:"release"`
	Commit     string `json:"commit"`
	Go         string `json:"go"`
	Platform   string `json:"platform"`
	DiskFormat int    `json:"disk_format"`
	Protocol   int    `json:"protocol"`
}

// ownVersion reads what the go command records in every build from a git clone:
// the release is the commit's tag or, without one, is made from its date.
func ownVersion() version {
	v := version{
		Release: unknown, Commit: unknown, Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH,
		DiskFormat: store.Format, Protocol: membership.ProtocolVersion,
	}
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return v
	}
	if release, ok := strings.CutPrefix(info.Main.Version, "v"); ok {
		v.Release = release
	}
	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			v.Commit = setting.Value
		}
	}
	return v
}

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:        "version",
		Usage:       "print this program's release, disk format and protocol version",
		Description: "Example: votefs version --json",
		Flags:       []cli.Flag{jsonFlag()},
		Action: func(c *cli.Context) error {
			v := ownVersion()
			return show(c, v, fmt.Sprintf("votefs %s\ncommit       %s\nbuilt with   %s for %s\ndisk format  %d\nprotocol     %d\n",
				v.Release, v.Commit, v.Go, v.Platform, v.DiskFormat, v.Protocol))
		},
	}
}
