package commands

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/value"
	"votefs/membership/datadir"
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
	return []string{variablePrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))}
}

const variablePrefix = "VOTEFS_"

// cleanEnvironment gives the variables the values that their writer meant. A data directory that has been made under
// an odd name keeps it.
func cleanEnvironment() {
	for _, entry := range os.Environ() {
		name, text, _ := strings.Cut(entry, "=")
		if strings.HasPrefix(name, variablePrefix) && (name != "VOTEFS_DATA" || !datadir.Initialised(text)) {
			_ = os.Setenv(name, value.Setting(text)) // the name came from the environment
		}
	}
}

// warnOfStrayVariables only warns, since Docker and Kubernetes set such variables for a service called votefs.
func warnOfStrayVariables(c *cli.Context, log *slog.Logger) {
	var known []string
	for _, flag := range c.Command.Flags {
		for _, variable := range variables(flag.Names()[0]) {
			known = append(known, strings.ToLower(strings.TrimPrefix(variable, variablePrefix)))
		}
	}
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		word, ours := strings.CutPrefix(strings.ToUpper(name), variablePrefix)
		if !ours || name == strings.ToUpper(name) && slices.Contains(known, strings.ToLower(word)) {
			continue
		}
		if guess := nearest(word, known); guess != "" {
			log.Warn("this variable is no setting, and is ignored", "variable", name, "nearest", variablePrefix+strings.ToUpper(guess))
		} else {
			log.Warn("this variable is no setting, and is ignored; `votefs serve --help` lists them", "variable", name)
		}
	}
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
			if text := os.Getenv(variable); text != "" && !c.IsSet(name) && c.Set(name, text) != nil {
				hint := ""
				if _, ok := flag.(*cli.BoolFlag); ok {
					hint = ": use true or false"
				}
				return fmt.Errorf("%s cannot be %q%s", variable, text, hint)
			}
		}
	}
	for _, secret := range variables("join") {
		_ = os.Unsetenv(secret) // or a fence command would inherit it
	}
	return nil
}
