package commands

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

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
