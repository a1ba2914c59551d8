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
	"votefs/cmd/internal/value"
)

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
		outcome, err := admin.CreateContainer.Call(c.Context, client(c), admin.RulesRequest{Path: want.Path, Rules: rules})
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
