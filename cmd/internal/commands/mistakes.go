package commands

import (
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"
)

// noCommand is the action of votefs itself, and of each group of subcommands.
func noCommand(c *cli.Context) error {
	word, commands := c.Args().First(), c.Command.VisibleCommands()
	var names []string
	meanings := map[string]string{}
	for _, command := range commands {
		names = append(names, command.Name)
		for _, sub := range command.Subcommands {
			meanings[sub.Name] = command.Name + " " + sub.Name
		}
	}
	top := c.Command.HelpName == c.App.HelpName
	if top && word == "" {
		return cli.ShowAppHelp(c)
	}
	switch guess := nearest(word, names); {
	case meanings[word] != "":
		return usageError(c, "there is no command %q. Did you mean %q?", word, meanings[word])
	case guess != "":
		return usageError(c, "there is no command %q. Did you mean %q?", word, guess)
	case top:
		return usageError(c, "there is no command %q", word)
	}
	return usageError(c, "%s needs one of %s", c.Command.Name, strings.Join(names, ", "))
}

func onUsageError(c *cli.Context, err error, _ bool) error {
	if name, ok := strings.CutPrefix(err.Error(), "flag needs an argument: -"); ok {
		return usageError(c, "%s needs a value", dashed(name))
	}
	name, ok := strings.CutPrefix(err.Error(), "flag provided but not defined: -")
	if !ok {
		return usageError(c, "%v", err)
	}
	var names []string
	for _, flag := range c.Command.VisibleFlags() {
		names = append(names, flag.Names()[0])
	}
	if len(name) > 1 && slices.Contains(names, name[:1]) && strings.Trim(name[1:], "0123456789") == "" {
		return usageError(c, "a flag needs a space before its value. Did you mean -%s %s?", name[:1], name[1:])
	}
	if guess := nearest(name, names); guess != "" {
		return usageError(c, "%s has no flag %s. Did you mean %s?", c.Command.Name, dashed(name), dashed(guess))
	}
	return usageError(c, "%s has no flag %s", c.Command.Name, dashed(name))
}

func dashed(flag string) string {
	if len(flag) == 1 {
		return "-" + flag
	}
	return "--" + flag
}

// nearest returns the name that word is most likely a slip for, if any is near.
func nearest(word string, names []string) (best string) {
	least := 0.75
	for _, name := range names {
		if score := smetrics.JaroWinkler(strings.ToLower(word), name, 0.7, 4); score > least {
			best, least = name, score
		}
	}
	return best
}

func usageError(c *cli.Context, format string, args ...any) error {
	text := fmt.Sprintf(format, args...)
	if !strings.HasSuffix(text, "?") {
		text = fmt.Sprintf("%s; see `%s --help`", strings.TrimRight(text, ". "), c.Command.HelpName)
	}
	return exitError{text: text, code: exitUsage}
}
