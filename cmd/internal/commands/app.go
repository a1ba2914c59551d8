// Package commands is the command line: it parses flags, calls a node through package admin, and prints the answer.
package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/manual"
	"votefs/cmd/internal/commands/planner"
	"votefs/fs/fusefs/device"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// Run carries out a command line, and returns the exit code.
func Run(argv []string) int {
	err := run(argv)
	if err == nil {
		return 0
	}
	if text := err.Error(); text != "" {
		fmt.Fprintln(os.Stderr, "votefs:", strings.ReplaceAll(text, "\n", "; "))
	}
	if coder, ok := errors.AsType[exitError](err); ok {
		return coder.code
	}
	return exitFailure
}

func run(argv []string) error {
	if argv[0] == device.WatchdogName {
		return device.RunWatchdog()
	}
	if strings.HasPrefix(filepath.Base(argv[0]), "mount.") {
		return mountHelper(argv[1:])
	}
	app := newApp()
	if len(argv) > 1 && argv[1] == manual.CompleteWord {
		_, err := fmt.Print(manual.Complete(app, choices(), argv[2:]))
		return err
	}
	cleanEnvironment()
	return app.Run(mergeRepeats(app.Commands, flagsFirst(app.Commands, argv)))
}

// exitError is an error with an exit code of its own. Its text may be empty.
type exitError struct {
	text string
	code int
}

func (e exitError) Error() string { return e.text }

func newApp() *cli.App {
	app := &cli.App{
		Name:                      "votefs",
		HelpName:                  "votefs",
		Usage:                     "one directory on several machines, which survives losing any one",
		Description:               "Each command has a --help of its own. The demo needs no setting up.\nExample: votefs demo ./mnt",
		Commands:                  commands(),
		Action:                    noCommand,
		OnUsageError:              onUsageError,
		ExitErrHandler:            func(*cli.Context, error) {}, // Run prints and exits
		DisableSliceFlagSeparator: true,
	}
	prepare(app.Commands)
	return app
}

func commands() []*cli.Command {
	return []*cli.Command{
		demoCommand(),
		serveCommand(),
		restartCommand(),
		tokenCommand(),
		mountCommand(),
		syncCommand(),
		locksCommand(),
		statusCommand(),
		waitCommand(),
		votesCommand(),
		containerCommand(),
		snapshotCommand(),
		cloneCommand(),
		exportCommand(),
		volumeCommand(),
		csiCommand(),
		nodeCommand(),
		segmentsCommand(),
		segmentCommand(),
		upgradeCommand(),
		scrubCommand(),
		planner.Command(adminFlags(), fromRoot),
		versionCommand(),
		completionCommand(),
		manCommand(),
	}
}

func prepare(commands []*cli.Command) {
	for _, command := range commands {
		command.OnUsageError = onUsageError
		command.HideHelpCommand = true // "help" may be a path
		if len(command.Subcommands) == 0 {
			command.Before = checkArgs
			continue
		}
		prepare(command.Subcommands)
		command.Action = noCommand
		command.Description = examples(command.Subcommands)
	}
}

// examples gathers the examples of a group's commands.
func examples(commands []*cli.Command) string {
	var lines []string
	for _, command := range commands {
		for line := range strings.SplitSeq(command.Description, "\n") {
			if strings.HasPrefix(line, "Example: ") {
				lines = append(lines, line)
			}
		}
	}
	return strings.Join(lines, "\n")
}

// untilSignal returns a context that ends at the first request to stop. A
// second one kills the process, for whoever cannot wait for a clean stop.
func untilSignal(c *cli.Context) (context.Context, context.CancelFunc) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	return until(c, signals...)
}

func until(c *cli.Context, signals ...os.Signal) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(c.Context, signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
