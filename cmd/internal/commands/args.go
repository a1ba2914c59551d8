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
			_, n := named(commands, words)
			return slices.Concat(argv[:1], words[:n], flags, []string{arg})
		}
	}
	command, n := named(commands, words)
	switch {
	case len(words) == 0 && slices.Contains(flags, "--version"):
		return slices.Concat(argv[:1], []string{"version"}, slices.DeleteFunc(flags, func(f string) bool { return f == "--version" }))
	case n == 0 && len(words) > 1 && words[0] == "help":
		if _, depth := named(commands, words[1:]); depth > 0 {
			return slices.Concat(argv[:1], words[1:1+depth], []string{"--help"})
		}
		return slices.Concat(argv[:1], words[1:2])
	case n == 0 && len(words) > 0:
		return slices.Concat(argv[:1], words[:1]) // its flags would only hide that the command is wrong
	case n == 0:
		return argv
	case slices.Contains(flags, "--help") || slices.Contains(flags, "-h"):
		return slices.Concat(argv[:1], words[:n], []string{"--help"})
	case n == 1 && len(command.Subcommands) > 0:
		return slices.Concat(argv[:1], words[:min(2, len(words))])
	}
	return slices.Concat(argv[:1], words[:n], flags, []string{"--"}, words[n:])
}

// named returns the command that the leading words name, and how many of them that takes.
func named(commands []*cli.Command, words []string) (command *cli.Command, depth int) {
	command = &cli.Command{Subcommands: commands}
	for depth < len(words) && command.Command(words[depth]) != nil {
		command, depth = command.Command(words[depth]), depth+1
	}
	return command, depth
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
