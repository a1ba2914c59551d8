package commands

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/report"
	"votefs/cmd/internal/value"
	"votefs/membership"
)

func adminFlags(more ...cli.Flag) []cli.Flag {
	return append(more, dataFlag(), jsonFlag())
}

func jsonFlag() cli.Flag {
	return &cli.BoolFlag{Name: "json", Usage: "print JSON", DisableDefaultText: true}
}

func client(c *cli.Context) admin.Client { return admin.Client{DataDir: c.String("data")} }

// show prints value if --json was given, and otherwise text.
func show(c *cli.Context, value any, text string) error {
	if c.Bool("json") {
		return json.NewEncoder(os.Stdout).Encode(value)
	}
	if !isTerminal(os.Stdout) || os.Getenv("NO_COLOR") != "" {
		text = report.Plain(text)
	}
	_, err := fmt.Print(text)
	return err
}

func isTerminal(file *os.File) bool {
	return term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

// query runs an operation that changes nothing, and prints its reply.
func query[Request, Reply any](c *cli.Context, op admin.Op[Request, Reply], request Request, words func(Reply) string) error {
	reply, err := op.Call(c.Context, client(c), request)
	if err != nil {
		return err
	}
	return show(c, reply, words(reply))
}

// change runs an operation that changes something, and prints its outcome.
func change[Request any](c *cli.Context, op admin.Op[Request, admin.Outcome], request Request) error {
	outcome, err := op.Call(c.Context, client(c), request)
	return conclude(c, outcome, err)
}

func conclude(c *cli.Context, outcome admin.Outcome, err error) error {
	if err != nil {
		return err
	}
	defer warn(outcome.Warnings...)
	return show(c, outcome, strings.Join(append(slices.Clip(outcome.Done), ""), "\n"))
}

func warn(warnings ...string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "votefs: warning:", warning)
	}
}

// given returns a flag's value, or nil if it was left out.
func given(c *cli.Context, flag string) *string {
	if !c.IsSet(flag) {
		return nil
	}
	return new(c.String(flag))
}

func durationFlag(name string, value time.Duration, usage string) cli.Flag {
	return &cli.StringFlag{Name: name, Value: value.String(), DefaultText: value.String(), Usage: usage}
}

func duration(c *cli.Context, flag string) (time.Duration, error) {
	length, err := value.Duration(c.String(flag))
	if err != nil {
		return 0, usageError(c, "--%s: %v", flag, err)
	}
	return length, nil
}

func tokenCommand() *cli.Command {
	return &cli.Command{
		Name:        "token",
		Usage:       "print a token with which any number of nodes can join, until it expires",
		Description: "Example: votefs token --ttl 10m",
		Flags: adminFlags(durationFlag("ttl", membership.DefaultTokenTTL, "the `TIME` until it expires"),
			&cli.StringFlag{Name: "revoke", Usage: "in place of that, revoke a `TOKEN` that this node has issued, or all of them with the word all"}),
		Action: func(c *cli.Context) error {
			if c.IsSet("revoke") {
				return change(c, admin.RevokeToken, c.String("revoke"))
			}
			ttl, err := duration(c, "ttl")
			if err != nil {
				return err
			}
			token, err := admin.GetToken.Call(c.Context, client(c), ttl)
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
			status, err := admin.GetStatus.Call(c.Context, client(c), admin.None{})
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
	if err == nil && want == admin.Healthy {
		// So that a node which dies right after this gets its ghost.
		outcome, _ := admin.AwaitProofs.Call(ctx, client(c), admin.None{})
		warn(outcome.Warnings...)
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
			path := pathArg(c)
			return query(c, admin.GetVotes, path, func(container admin.ContainerStatus) string { return report.Votes(path, container) })
		},
	}
}

func syncCommand() *cli.Command {
	return &cli.Command{
		Name:        "sync",
		Usage:       "wait until all that this node's mounts have changed is committed, or all in the container of PATH and below",
		ArgsUsage:   "[PATH]",
		Description: "Example: votefs sync /mnt/votefs/photos",
		Flags:       adminFlags(),
		Action:      func(c *cli.Context) error { return change(c, admin.Sync, pathArg(c)) },
	}
}

func locksCommand() *cli.Command {
	return &cli.Command{
		Name:        "locks",
		Usage:       "list the advisory locks on every node, or those at PATH and below, and who waits for them",
		ArgsUsage:   "[PATH]",
		Description: "Example: votefs locks /mnt/votefs/app.db",
		Flags:       adminFlags(),
		Action:      func(c *cli.Context) error { return query(c, admin.GetLocks, pathArg(c), report.Locks) },
	}
}
