package layout

import (
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"votefs/store/record"
)

func parse(line string, current *record.Rules) (rules *record.Rules, err error) {
	app := &cli.App{Flags: Flags(), Action: func(c *cli.Context) (err error) {
		rules, err = Parse(c, current)
		return err
	}}
	err = app.Run(strings.Fields("test " + line))
	return rules, err
}

func pinned(t *testing.T, line string) *record.Rules {
	t.Helper()
	if line == "" {
		return nil
	}
	rules, err := parse(line, nil)
	if err != nil {
		t.Fatal(err)
	}
	rules.Pinned = true
	return rules
}

// says is the rules as flags, or the reason why there are none.
func says(rules *record.Rules, err error) string {
	if err != nil {
		return err.Error()
	}
	return Format(rules)
}

func TestParse(t *testing.T) {
	const readOne, witnessed = "--votes a=1,b=1,c=1 -r 1 -w 3", "--votes a=1,b=1,c=1 --witness c --upgrade-after 1m"
	for _, test := range []struct{ current, line, want string }{
		{"", "--votes b=2,a=1,c=1,d=0", "--votes b=2,a=1,c=1,d=0 -r 3 -w 3 --protocol weighted"},
		{"", "--votes a=1,b=1 --protocol Dynamic", "--votes a=1,b=1 --protocol dynamic"},
		{"", "--votes a=1,b=1 -r 1 -w 2 --protocol dynamic-ghosts", "--votes a=1,b=1 --protocol dynamic-ghosts"},
		{readOne, "--min-copies 2", "-r 1 -w 3 --min-copies 2"},
		{readOne, "--votes c=1,b=1,a=1,d=0", "--votes c=1,b=1,a=1,d=0 -r 1 -w 3"},
		{readOne, "--votes a=1,b=1,d=1", "-r 2 -w 2"},
		{readOne, "--protocol optimistic", "c=1 --protocol optimistic"},
		{"--votes a=1,b=1,c=1 --protocol dynamic", "--protocol ghosts", "-r 2 -w 2 --protocol ghosts"},
		{witnessed, "--votes a=1,d=1,c=1", "--witness c -r 2 -w 2 --upgrade-after 1m0s"},
		{witnessed, "--witness none", "c=1 -r 2"},
		{witnessed, "--witness=", "c=1 -r 2"},
		{witnessed, "--votes a=1,c=0", "--votes a=1,c=0 -r 1"},

		{"", "-r 1", "--votes is missing"},
		{"", "--votes a", "such as a=1"},
		{"", "--votes=", "no representative has a vote"},
		{"", "--votes a=-1", "cannot be negative"},
		{"", "--votes a=one", "whole number"},
		{"", "--votes a=99999999999999999999", "1000000 or less"},
		{"", "--votes a=1,a=1", "named twice"},
		{"", "--votes a=1 --witness b", "add b=1"},
		{"", "--votes a=1 --upgrade-after 1m", "there is no witness"},
		{"", "--votes a=1 -r 0", "use 1 or more"},
		{"", "--votes a=1,b=1,c=1 -r 1 --protocol dynamic", "leave out r and w"},
		{readOne, "-w 2", "use r = 2 or more"},
	} {
		if got := says(parse(test.line, pinned(t, test.current))); !strings.Contains(got, test.want) {
			t.Errorf("%q over %q gives %q, want %q", test.line, test.current, got, test.want)
		}
	}
}

func TestTheDefaultProtocolOfTwoVotersIsNobodysChoice(t *testing.T) {
	for line, want := range map[string]string{"--votes a=1,b=1,c=1": "weighted", "-r 1 -w 2": "weighted", "--votes a=1,b=1,c=0": "dynamic-ghosts"} {
		current := pinned(t, "--votes a=1,b=1 --protocol dynamic-ghosts")
		current.Pinned = false
		if got := says(parse(line, current)); !strings.HasSuffix(got, "--protocol "+want) {
			t.Errorf("%q gives %q, want %s", line, got, want)
		}
	}
}

func TestTakingANodeOut(t *testing.T) {
	rules := pinned(t, "--votes a=2,b=1,c=1,d=0 --witness c -r 2 -w 3 --min-copies 2")
	for got, want := range map[string]string{
		says(Without(rules, "d")):        "--votes a=2,b=1,c=1 --witness c -r 2 -w 3",
		says(Without(rules, "c")):        "--votes a=2,b=1,d=0 -r 2 -w 2",
		says(Without(rules, "b")):        "a write would need 2 copies",
		says(Replacing(rules, "c", "d")): "--votes a=2,b=1,d=1 --witness d -r 2 -w 3",
		says(Replacing(rules, "a", "b")): "b votes there already",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
