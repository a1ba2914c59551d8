package commands

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"votefs/cmd/internal/report"
)

func yesFlag() cli.Flag {
	return &cli.BoolFlag{Name: "yes", Usage: "on a terminal, do not ask before leaving fewer copies", DisableDefaultText: true}
}

// fewerCopies words a change from one list of a container's copies to another, or returns "" unless that is shorter.
func fewerCopies(path string, before, after []string) string {
	if len(after) >= len(before) || len(after) == 0 {
		return ""
	}
	return fmt.Sprintf("this would leave %s with %d of its %d copies, on %s, and delete the others", path, len(after), len(before), report.List(after, "and"))
}

// confirm prints the warnings that are not empty and, if there are any and somebody is there to answer, asks.
func confirm(c *cli.Context, warnings ...string) error {
	warnings = slices.DeleteFunc(warnings, func(warning string) bool { return warning == "" })
	warn(warnings...)
	if len(warnings) == 0 || c.Bool("yes") || !term.IsTerminal(int(os.Stdin.Fd())) {
		return nil
	}
	fmt.Fprint(os.Stderr, "Go on? [y/N] ")
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is a no
	answer = strings.ToLower(strings.TrimSpace(answer))
	if answer != "y" && answer != "yes" {
		return errors.New("nothing has changed")
	}
	return nil
}
