package commands

import (
	"slices"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/value"
)

func quotaFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "quota", Usage: "its files may hold `SIZE` in all, or 0 for no limit"},
		&cli.StringFlag{Name: "max-files", Usage: "it may have `N` files and directories, or 0 for no limit"},
	}
}

// quotaChange returns nil if the command line has none.
func quotaChange(c *cli.Context, path string) (*admin.QuotaChange, error) {
	bytes, err := limit(c, "quota", value.Size)
	if err != nil {
		return nil, err
	}
	files, err := limit(c, "max-files", value.Count)
	if err != nil || bytes == nil && files == nil {
		return nil, err
	}
	return &admin.QuotaChange{Path: path, Bytes: bytes, Files: files}, nil
}

func hasRules(c *cli.Context) bool {
	return slices.ContainsFunc(layout.Flags(), func(f cli.Flag) bool { return c.IsSet(f.Names()[0]) })
}

// addQuota sets a quota, if there is one to set, and adds that to an outcome.
func addQuota(c *cli.Context, quota *admin.QuotaChange, outcome *admin.Outcome) error {
	if quota == nil {
		return nil
	}
	more, err := admin.SetQuota.Call(c.Context, client(c), *quota)
	outcome.Done = append(outcome.Done, more.Done...)
	return err
}
