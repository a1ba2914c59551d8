package commands

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/manual"
)

// flagsFirst rewrites a command line as command, flags, "--", positionals.
// urfave/cli stops parsing at the first positional, and would silently take
// later flags for more positionals.
func flagsFirst(commands []*cli.Command, argv []string) []string {
	var flags, words []string
	for rest := argv[1:]; len(rest) > 0; {
		arg := rest[0]
		rest = rest[1:]
		switch {
		case arg == "--":
			words, rest = append(words, rest...), nil
		case len(arg) < 2 || arg[0] != '-':
			words = append(words, arg)
		case !manual.TakesValue(commands, strings.TrimLeft(arg, "-")):
			flags = append(flags, arg)
		case len(rest) > 0:
			flags, rest = append(flags, arg, rest[0]), rest[1:]
		default:
			// The value is missing. The parser says so only if nothing follows.
			return slices.Concat(argv[:1], words[:depth(commands, words)], flags, []string{arg})
		}
	}
	n := depth(commands, words)
	switch {
	case len(words) == 0 && slices.Contains(flags, "--version"):
		return slices.Concat(argv[:1], []string{"version"}, slices.DeleteFunc(flags, func(f string) bool { return f == "--version" }))
	case n == 0 && len(words) > 0 && words[0] == "help" && depth(commands, words[1:]) > 0:
		return slices.Concat(argv[:1], words[1:1+depth(commands, words[1:])], []string{"--help"})
	case n == 0 && len(words) > 1 && words[0] == "help":
		return slices.Concat(argv[:1], words[1:2])
	case n == 0 && len(words) > 0:
		return slices.Concat(argv[:1], words[:1]) // its flags would only hide that the command is wrong
	case n == 0:
		return argv
	case slices.Contains(flags, "--help") || slices.Contains(flags, "-h"):
		return slices.Concat(argv[:1], words[:n], []string{"--help"})
	case n == 1 && len(find(commands, words[0]).Subcommands) > 0:
		return slices.Concat(argv[:1], words[:min(2, len(words))])
	}
	return slices.Concat(argv[:1], words[:n], flags, []string{"--"}, words[n:])
}

// depth counts the leading words that name a command and its subcommands.
func depth(commands []*cli.Command, words []string) int {
	if len(words) == 0 || find(commands, words[0]) == nil {
		return 0
	}
	return 1 + depth(find(commands, words[0]).Subcommands, words[1:])
}

func find(commands []*cli.Command, name string) *cli.Command {
	if i := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(name) }); i >= 0 {
		return commands[i]
	}
	return nil
}

// checkArgs requires the positionals that the command's help shows, but for those in brackets.
func checkArgs(c *cli.Context) error {
	want := strings.Fields(c.Command.ArgsUsage)
	switch {
	case c.NArg() < len(want) && !strings.HasPrefix(want[c.NArg()], "["):
		return usageError(c, "%s needs %s", c.Command.Name, want[c.NArg()])
	case c.NArg() > len(want):
		// Not quoted: it could be a token that was meant for --join.
		return usageError(c, "too many arguments for %s", c.Command.Name)
	}
	return nil
}
