// Command votefs runs and administers a replicated filesystem.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"votefs/cmd/votefs/plan"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	app := newApp()
	err := app.Run(flagsFirst(app.Commands, os.Args))
	if err == nil {
		return
	}
	if text := err.Error(); text != "" {
		fmt.Fprintln(os.Stderr, "votefs:", strings.ReplaceAll(text, "\n", "; "))
	}
	if coder, ok := errors.AsType[exitError](err); ok {
		os.Exit(coder.code)
	}
	os.Exit(exitFailure)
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
		Usage:                     "one directory on several machines, which survives losing any one",
		Description:               "To try it on this machine: votefs demo ./mnt",
		Commands:                  commands(),
		Action:                    noCommand,
		OnUsageError:              onUsageError,
		ExitErrHandler:            func(*cli.Context, error) {}, // main prints and exits
		DisableSliceFlagSeparator: true,
	}
	prepare(app.Commands)
	return app
}

func commands() []*cli.Command {
	return []*cli.Command{
		demoCommand(),
		serveCommand(),
		tokenCommand(),
		mountCommand(),
		statusCommand(),
		waitCommand(),
		votesCommand(),
		containerCommand(),
		nodeCommand(),
		segmentsCommand(),
		segmentCommand(),
		scrubCommand(),
		plan.Command(adminFlags(), fromRoot),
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
		command.Action = noSubcommand
	}
}

func noCommand(c *cli.Context) error {
	if !c.Args().Present() {
		return cli.ShowAppHelp(c)
	}
	return usageError(c, "there is no command %q. %s", c.Args().First(), cli.SuggestCommand(c.App.Commands, c.Args().First()))
}

func noSubcommand(c *cli.Context) error {
	var names []string
	for _, command := range c.Command.Subcommands {
		names = append(names, command.Name)
	}
	return usageError(c, "%s needs one of %s", c.Command.Name, strings.Join(names, ", "))
}

func onUsageError(c *cli.Context, err error, _ bool) error { return usageError(c, "%v", err) }

func usageError(c *cli.Context, format string, args ...any) error {
	text := fmt.Sprintf(format, args...)
	if !strings.HasSuffix(text, "?") {
		text = fmt.Sprintf("%s; see `%s --help`", strings.TrimRight(text, ". "), c.Command.HelpName)
	}
	return exitError{text: text, code: exitUsage}
}

// untilSignal returns a context that ends at the first request to stop. A
// second one kills the process, for whoever cannot wait for a clean stop.
func untilSignal(c *cli.Context) (context.Context, context.CancelFunc) {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(c.Context, signals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}
