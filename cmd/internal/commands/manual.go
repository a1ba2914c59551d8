package commands

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/manual"
	"votefs/cmd/internal/layout"
)

// choices are the values that completion offers, by flag or command.
func choices() map[string][]string {
	return map[string][]string{
		"completion": {"bash", "zsh", "fish"},
		"log-level":  {"debug", "info", "warn", "error"},
		"proof":      {"none", "majority", "fence", "trusted"},
		"protocol":   layout.Protocols(),
		"role":       {"copy", "witness", "weak", "client"},
	}
}

func completionCommand() *cli.Command {
	return &cli.Command{
		Name:        "completion",
		Usage:       "print the completions for bash, zsh or fish",
		ArgsUsage:   "SHELL",
		Description: "Example: votefs completion bash > ~/.local/share/bash-completion/completions/votefs",
		Action: func(c *cli.Context) error {
			script, err := manual.Script(c.Args().First())
			if err != nil {
				return usageError(c, "%v", err)
			}
			_, err = fmt.Print(script)
			return err
		},
	}
}

func manCommand() *cli.Command {
	return &cli.Command{
		Name:        "man",
		Usage:       "print the man page, as roff",
		Description: "Example: votefs man | man -l -",
		Action: func(c *cli.Context) error {
			_, err := fmt.Print(manual.Man(c.App, ownVersion().Release))
			return err
		},
	}
}
