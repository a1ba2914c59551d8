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

// mergeRepeats takes a command line from flagsFirst. It joins the values of a repeated flag that takes a list. Of any
// other's it keeps the last, as scripts that override a default expect, and warns.
func mergeRepeats(commands []*cli.Command, argv []string) []string {
	command, words := named(commands, argv[1:])
	if words == 0 {
		return argv
	}
	merged, rest := slices.Clone(argv[:1+words]), argv[1+words:]
	places := map[string]int{} // in merged, as NAME=VALUE
	for len(rest) > 0 && rest[0] != "--" {
		name, text, attached := strings.Cut(strings.TrimLeft(rest[0], "-"), "=")
		i := slices.IndexFunc(command.Flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), name) })
		if i < 0 {
			break // the parser has the words for that
		}
		flag, _ := command.Flags[i].(cli.DocGenerationFlag)
		switch {
		case attached:
		case !flag.TakesValue():
			text = "true"
		case len(rest) == 1:
			return append(merged, rest...)
		default:
			text, rest = rest[1], rest[1:]
		}
		rest = rest[1:]
		assignment := dashed(name) + "=" + text
		_, collects := command.Flags[i].(*cli.StringSliceFlag)
		switch at, repeated := places[name]; {
		case !repeated || collects:
			places[name], merged = len(merged), append(merged, assignment)
		case merged[at] == assignment:
		case takesList(flag):
			merged[at] += "," + text
		default:
			// Not quoted: they could be tokens.
			warn(dashed(name) + " is given twice and takes one value, so only the last counts")
			merged[at] = assignment
		}
	}
	return append(merged, rest...)
}

// takesList goes by the flag's help, which is what tells users so.
func takesList(flag cli.DocGenerationFlag) bool {
	return strings.Contains(flag.GetUsage(), ",...`") || strings.Contains(flag.GetUsage(), "`NODES`")
}
