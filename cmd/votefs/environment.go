package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// entryFlags each say how to enter a cluster, so one on the command line
// overrides all of them in the environment.
var entryFlags = []string{"init", "join", "token-file"}

// variables names the environment variables that stand for a flag of serve.
func variables(flag string) []string {
	switch flag {
	case "o":
		return []string{"VOTEFS_OPTIONS"}
	case "join":
		return []string{"VOTEFS_JOIN", "VOTEFS_TOKEN"}
	}
	return []string{"VOTEFS_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))}
}

// applyEnvironment fills in the flags that the command line left out. An empty
// variable counts as none, as a line left blank in a service's settings should.
func applyEnvironment(c *cli.Context) error {
	entryGiven := slices.ContainsFunc(entryFlags, c.IsSet)
	for _, flag := range c.Command.Flags {
		name := flag.Names()[0]
		if flag == cli.HelpFlag || entryGiven && slices.Contains(entryFlags, name) {
			continue
		}
		for _, variable := range variables(name) {
			if value := os.Getenv(variable); value != "" && !c.IsSet(name) && c.Set(name, value) != nil {
				hint := ""
				if _, ok := flag.(*cli.BoolFlag); ok {
					hint = ": use true or false"
				}
				return fmt.Errorf("%s cannot be %q%s", variable, value, hint)
			}
		}
	}
	for _, secret := range variables("join") {
		_ = os.Unsetenv(secret) // or a fence command would inherit it
	}
	return nil
}
