package manual

import (
	"embed"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// CompleteWord is the first argument with which the scripts ask for candidates.
// The library's own completion is left off: after "--" it runs the command.
const CompleteWord = "__complete"

//go:embed completion.*
var scripts embed.FS

// Script returns what a shell must source to complete votefs's command lines.
func Script(shell string) (string, error) {
	script, err := scripts.ReadFile("completion." + shell)
	if err != nil {
		return "", fmt.Errorf("there are no completions for %q: use bash, zsh or fish", shell)
	}
	return string(script), nil
}

// Complete lists what the last word may become, a line each, with a tab before
// any description. Where it lists nothing, the shell offers file names. choices
// has the values of those flags and commands that take one of a few, by name.
func Complete(app *cli.App, choices map[string][]string, words []string) string {
	if len(words) == 0 || slices.Contains(words[:len(words)-1], "--") {
		return ""
	}
	partial := words[len(words)-1]
	command := &cli.Command{Subcommands: app.Commands}
	var valueOf string // the flag that the next word belongs to
	for _, word := range words[:len(words)-1] {
		if valueOf != "" {
			valueOf = ""
		} else if name := strings.TrimLeft(word, "-"); name != word && TakesValue(app.Commands, name) {
			valueOf = name
		} else if sub := command.Command(word); sub != nil {
			command = sub
		}
	}
	var candidates []string
	switch {
	case valueOf != "":
		candidates = choices[valueOf]
	case strings.HasPrefix(partial, "-"):
		for _, flag := range append(command.VisibleFlags(), cli.HelpFlag) {
			form, meaning := describe(flag)
			candidates = append(candidates, strings.TrimSuffix(strings.Fields(form)[0], ",")+"\t"+meaning)
		}
	default:
		candidates = slices.Clone(choices[command.Name])
		for _, sub := range command.VisibleCommands() {
			candidates = append(candidates, sub.Name+"\t"+sub.Usage)
		}
	}
	var list strings.Builder
	for _, candidate := range candidates {
		if strings.HasPrefix(candidate, partial) {
			list.WriteString(candidate + "\n")
		}
	}
	return list.String()
}

// TakesValue looks for a flag in every command, since it may come before its own.
func TakesValue(commands []*cli.Command, name string) bool {
	for _, command := range commands {
		if TakesValue(command.Subcommands, name) {
			return true
		}
		for _, flag := range command.Flags {
			if described, ok := flag.(cli.DocGenerationFlag); ok && slices.Contains(flag.Names(), name) {
				return described.TakesValue()
			}
		}
	}
	return false
}
