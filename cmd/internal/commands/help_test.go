package commands

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/manual"
)

// eachCommand visits every command and group, with the words that name it.
func eachCommand(prefix string, commands []*cli.Command, visit func(name string, command *cli.Command)) {
	for _, command := range commands {
		if name := prefix + " " + command.Name; !command.Hidden {
			visit(name, command)
			eachCommand(name, command.Subcommands, visit)
		}
	}
}

// parse returns the command that argv reaches, after running action in its place.
func parse(argv []string, action cli.ActionFunc) (reached string, err error) {
	app := newApp()
	eachCommand("votefs", app.Commands, func(name string, command *cli.Command) {
		if len(command.Subcommands) == 0 {
			command.Action = func(c *cli.Context) error {
				reached = name
				return action(c)
			}
		}
	})
	err = app.Run(flagsFirst(app.Commands, argv))
	return reached, err
}

func doNothing(*cli.Context) error { return nil }

func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	eachCommand("votefs", newApp().Commands, func(name string, command *cli.Command) {
		for line := range strings.SplitSeq(examples([]*cli.Command{command}), "\n") {
			line = strings.TrimPrefix(line, "Example: ")
			if end := strings.IndexAny(line, "|>"); end >= 0 {
				line = line[:end]
			}
			words, err := exec.Command("sh", "-c", `printf '%s\n' `+line).Output()
			if line == "" || err != nil {
				t.Errorf("%s has no example that a shell accepts: %q, %v", name, line, err)
				continue
			}
			reached, err := parse(strings.Split(strings.TrimSpace(string(words)), "\n"), doNothing)
			if err != nil || !strings.HasPrefix(reached, name) {
				t.Errorf("the example %q of %s reaches %q: %v", line, name, reached, err)
			}
		}
	})
}

func TestSlipsGetASuggestion(t *testing.T) {
	for line, want := range map[string]string{
		"stauts --json":         `Did you mean "status"?`,
		"--data d contaner set": `Did you mean "container"?`,
		"help nod":              `Did you mean "node"?`,
		"node remvoe c":         `Did you mean "remove"?`,
		"recover /":             `Did you mean "container recover"?`,
		"serve --mout /m":       "Did you mean --mount?",
		"container set / -vote": "Did you mean --votes?",
		"xyzzy":                 "see `votefs --help`",
		"node xyzzy":            "one of list, remove, replace, down",
		"status --xyzzy":        "no flag --xyzzy; see `votefs status --help`",
	} {
		if _, err := parse(strings.Fields("votefs "+line), doNothing); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v; want %s", line, err, want)
		}
	}
}

func TestTheManPageHasEveryCommandAndFlag(t *testing.T) {
	page := strings.ReplaceAll(manual.Man(newApp(), ownVersion().Release), `\-`, "-")
	eachCommand("votefs", newApp().Commands, func(name string, command *cli.Command) {
		_, section, found := strings.Cut(page, "\n.SS "+name)
		section, _, _ = strings.Cut(section, "\n.SS ")
		for _, flag := range command.VisibleFlags() {
			found = found && strings.Contains(section, `\fB`+dashed(flag.Names()[0]))
		}
		if !found {
			t.Errorf("%s is missing, or some of its flags:\n%s", name, section)
		}
	})
}

func TestCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"se":                   "serve segments segment",
		"--data node node re":  "remove replace",
		"container set / --mi": "--min-copies",
		"node down --":         "--data --json --help",
		"serve --ho":           "",
		"serve --role w":       "witness weak",
		"serve --mount ":       "",
		"votes -- --":          "",
		"completion ":          "bash zsh fish",
	} {
		var got []string
		for candidate := range strings.Lines(manual.Complete(newApp(), choices(), strings.Split(line, " "))) {
			got = append(got, strings.Fields(candidate)[0])
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%q completes to %q, want %q", line, got, want)
		}
	}
}
