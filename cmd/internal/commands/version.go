package commands

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/membership"
	"votefs/store"
)

// releaseOf returns the release that the go command has worked out from git's tags. Before any tag, it is a later
// build of the first release, 0.1.0, and must sort after that for packages to upgrade.
func releaseOf(module debug.Module) string {
	if commit, untagged := strings.CutPrefix(module.Version, "v0.0.0-"); untagged {
		return "0.1.0+" + commit
	}
	if release, known := strings.CutPrefix(module.Version, "v"); known {
		return release
	}
	return "0.1.0+unknown"
}

type version struct {
	Release     string `json:"release"`
	Commit      string `json:"commit"`
	Go          string `json:"go"`
	Platform    string `json:"platform"`
	DiskFormat  int    `json:"disk_format"`
	Protocol    int    `json:"protocol"`
	NewestLevel int    `json:"newest_level"`
}

// ownVersion has the commit if the go command recorded it, as it does in a git
// clone unless told -buildvcs=false.
func ownVersion() version {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		info = &debug.BuildInfo{}
	}
	v := version{
		Release: releaseOf(info.Main), Commit: "unknown", Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH,
		DiskFormat: store.Format, Protocol: membership.ProtocolVersion, NewestLevel: membership.NewestLevel,
	}
	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			v.Commit = setting.Value
		} else if setting.Key == "vcs.modified" && setting.Value == "true" {
			v.Commit += "-modified"
		}
	}
	return v
}

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:        "version",
		Usage:       "print this program's release, disk format, protocol version and newest level",
		Description: "Example: votefs version --json",
		Flags:       []cli.Flag{jsonFlag()},
		Action: func(c *cli.Context) error {
			v := ownVersion()
			return show(c, v, fmt.Sprintf("votefs %s\ncommit       %s\nbuilt with   %s for %s\ndisk format  %d\nprotocol     %d\nnewest level %d\n",
				v.Release, v.Commit, v.Go, v.Platform, v.DiskFormat, v.Protocol, v.NewestLevel))
		},
	}
}
