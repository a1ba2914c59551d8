package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"votefs/cmd/votefs/admin"
	"votefs/cmd/votefs/report"
	"votefs/membership"
)

func adminFlags(more ...cli.Flag) []cli.Flag {
	return append(more, dataFlag(), &cli.BoolFlag{Name: "json", Usage: "print JSON", DisableDefaultText: true})
}

func client(c *cli.Context) admin.Client { return admin.Client{DataDir: c.String("data")} }

// show prints value if --json was given, and otherwise text.
func show(c *cli.Context, value any, text string) error {
	if c.Bool("json") {
		return json.NewEncoder(os.Stdout).Encode(value)
	}
	_, err := fmt.Print(text)
	return err
}

func durationFlag(name string, value time.Duration, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: value.String(), DefaultText: value.String(), Usage: usage}
}

func duration(c *cli.Context, flag string) (time.Duration, error) {
	value, err := parseDuration(c.String(flag))
	if err != nil {
		return 0, usageError(c, "--%s: %v", flag, err)
	}
	return value, nil
}

func tokenCommand() *cli.Command {
	return &cli.Command{
		Name:        "token",
		Usage:       "print a token with which any number of nodes can join, until it expires",
		Description: "Example: votefs token --ttl 10m",
		Flags:       adminFlags(durationFlag("ttl", membership.DefaultTokenTTL, "the `TIME` until it expires")),
		Action: func(c *cli.Context) error {
			ttl, err := duration(c, "ttl")
			if err != nil {
				return err
			}
			token, err := client(c).Token(c.Context, ttl)
			if err != nil {
				return err
			}
			return show(c, map[string]string{"token": token}, token+"\n")
		},
	}
}

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:        "status",
		Usage:       "show nodes, votes and what needs attention",
		Description: "Exits 0 if healthy, 1 if degraded and 2 if unavailable.\nExample: votefs status --watch",
		Flags:       adminFlags(&cli.BoolFlag{Name: "watch", Usage: "print again at each change, until interrupted", DisableDefaultText: true}),
		Action: func(c *cli.Context) error {
			if c.Bool("watch") {
				return watch(c)
			}
			status, err := client(c).Status(c.Context)
			if err != nil {
				return exitError{text: err.Error(), code: int(admin.Unavailable)}
			}
			if err := show(c, status, report.Status(status)); err != nil {
				return err
			}
			return exitError{code: int(status.Health())}
		},
	}
}

func waitCommand() *cli.Command {
	return &cli.Command{
		Name:        "wait",
		Usage:       "wait until the filesystem is writable",
		Description: "Example: votefs wait --healthy --timeout 30s",
		Flags: adminFlags(
			&cli.BoolFlag{Name: "healthy", Usage: "also until every representative is up and complete", DisableDefaultText: true},
			durationFlag("timeout", time.Minute, "the `TIME` after which to give up, 0 for never"),
		),
		Action: wait,
	}
}

func wait(c *cli.Context) error {
	timeout, err := duration(c, "timeout")
	if err != nil {
		return err
	}
	ctx := c.Context
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	want, word := admin.Degraded, "writable"
	if c.Bool("healthy") {
		want, word = admin.Healthy, "healthy"
	}
	status, err := client(c).Wait(ctx, want)
	if err != nil && status.Self == "" {
		return err
	}
	if err != nil {
		err = fmt.Errorf("still not %s after %v. %s", word, timeout, strings.Join(report.Advice(status), " "))
	}
	return errors.Join(err, show(c, status, ""))
}

func votesCommand() *cli.Command {
	return &cli.Command{
		Name:        "votes",
		Usage:       "show the rules, and each representative's version of one file",
		ArgsUsage:   "PATH",
		Description: "PATH is in a mount or, failing that, from the filesystem's root.\nExample: votefs votes /mnt/votefs/notes.txt",
		Flags:       adminFlags(),
		Action: func(c *cli.Context) error {
			path := pathFromRoot(c.Args().First(), mountRoots())
			container, err := client(c).Votes(c.Context, path)
			if err != nil {
				return err
			}
			return show(c, container, report.Votes(path, container))
		},
	}
}
