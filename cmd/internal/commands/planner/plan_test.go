package planner

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
	"golang.org/x/text/encoding/unicode"
)

const examples = "../../../../docs/examples/"

func try(args string) (string, error) {
	var out bytes.Buffer
	command := Command([]cli.Flag{&cli.StringFlag{Name: "data"}, &cli.BoolFlag{Name: "json"}}, func(_ *cli.Context, path string) string { return path })
	app := &cli.App{Commands: []*cli.Command{command}, Writer: &out, DisableSliceFlagSeparator: true}
	err := app.Run(append([]string{"votefs", "plan"}, strings.Fields(args)...))
	return out.String(), err
}

func text(t *testing.T, args string) string {
	t.Helper()
	out, err := try(args)
	if err != nil {
		t.Fatalf("%s: %v", args, err)
	}
	return out
}

type figures struct {
	ReadDown    float64 `json:"read_unavailability"`
	WriteDown   float64 `json:"write_unavailability"`
	Read, Write struct {
		AllUpMs float64 `json:"all_up_latency_ms"`
	}
	IfTrusted  *figures `json:"if_trusted"`
	Compare    []figures
	Suggestion struct{ Command string }
}

func decode(t *testing.T, args string) (f figures) {
	t.Helper()
	if err := json.Unmarshal([]byte(text(t, args+" --json")), &f); err != nil {
		t.Fatal(err)
	}
	return f
}

func contains(t *testing.T, out string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(strings.Join(strings.Fields(out), " "), want) {
			t.Errorf("%q is missing from:\n%s", want, out)
		}
	}
}

func save(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "layout.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPapersFigures(t *testing.T) {
	const rates = " --mttf 100h --mttr 10h "
	for args, want := range map[string][2]float64{
		"--votes a=1,b=1,c=1" + rates: {0.976709241, 0.976709241},
		"--votes a=1,b=1,c=1 --witness c" + rates + "--access-every 1h --reads 0":               {0.970715861, 0.970715861},
		"--votes a=1,b=1 -r 1 --protocol ghosts" + rates + "--proof trusted --proof-time 1h":    {0.976709241, 0.960609638},
		"--votes a=1,b=1 --protocol dynamic-ghosts" + rates + "--proof trusted --proof-time 1h": {0.983477843, 0.968586919},
		"--layout " + examples + "two-segments.toml":                                            {0.973686710, 0.872708755},

		"--votes a=1,b=1 -r 1 --protocol ghosts --nodes x,y --segment far=b,y --gateway far=g --proof trusted --proof-time 1h " +
			"--mttf 100h,x=never,y=never --mttr 10h": {0.973686710, 0.872708755},
	} {
		if got := decode(t, args); math.Abs(1-got.ReadDown-want[0]) > 1e-9 || math.Abs(1-got.WriteDown-want[1]) > 1e-9 {
			t.Errorf("%s gives %.9f and %.9f, want %v", args, 1-got.ReadDown, 1-got.WriteDown, want)
		}
	}
}

// The expected values are from an independent simulation of 20,000 years, whose small cells are noisy.
func TestEightSites(t *testing.T) {
	protocols := []string{"weighted", "dynamic-ghosts --proof none", "dynamic", "optimistic", "topological"}
	for votes, cells := range map[string][]float64{
		"1=1,2=1,4=1":     {0.001791, 0.003694},
		"1=1,2=1,6=1":     {0.003364, 0.006806},
		"1=1,6=1,8=1":     {0.029022, 0.053041, 0, 0.003157},
		"6=1,7=1,8=1":     {0.064927, 0.113485, 0.050166, 0.053442, 0.031480},
		"1=1,2=1,4=1,6=1": {0.002000, 0.107924, 0.001873, 0.001097},
		"1=1,2=1,6=1,8=1": {0.001026, 0.001230},
		"1=1,2=1,7=1,8=1": {0, 0.001891},
	} {
		for i, want := range cells {
			if want == 0 {
				continue
			}
			votes := votes
			if protocols[i] == "weighted" && strings.Count(votes, "=") == 4 {
				votes = strings.Replace(votes, "1=1", "1=2", 1) // ties go to the first site
			}
			got := decode(t, "--layout "+examples+"eight-sites.toml --years 8000 --votes "+votes+" --protocol "+protocols[i]).WriteDown
			if math.Abs(got/want-1) > 0.2 {
				t.Errorf("%s under %s gives %f, want %f", votes, protocols[i], got, want)
			}
		}
	}
}

func TestReport(t *testing.T) {
	const args = "--votes a=2,b=1,c=1 -r 2 -w 3 --down 1% --latency a=75ms,b=100ms,c=0.75s"
	contains(t, text(t, args), "reads 99.9801% 1.990e-04 1.74 hours", "writes 98.99% 1.010e-02 3.69 days", "(100 with all up)",
		"Reads stop on losing a + b or a + c.", "Writes stop on losing a; or b + c.", "Storage is 3× the data")
	if got := decode(t, args); got.Read.AllUpMs != 75 || got.Write.AllUpMs != 100 {
		t.Errorf("the latencies are %v and %v", got.Read, got.Write)
	}
	contains(t, text(t, "--votes a=1,b=1,c=1 --down 0"), "100%", "survive the loss of every node")
	contains(t, text(t, "--votes a=1,b=1,c=1 --down 1e-6 --simulate --years 10"), "none seen", "too few outages")
	contains(t, text(t, "--votes a=1,b=1,c=1 --mttf never --maintenance 1h/30d --years 10"), "1 hour in 30 days", "none seen")
}

func TestCostOfMajorityIsShown(t *testing.T) {
	const args = "--votes a=1,b=1 --nodes c --protocol dynamic-ghosts --down 0.01"
	got, trusted := decode(t, args), decode(t, args+" --proof TRUSTED")
	if got.IfTrusted == nil || got.IfTrusted.WriteDown != trusted.WriteDown || got.WriteDown < 1.5*trusted.WriteDown {
		t.Errorf("majority gives %+v, and trusted %+v", got, trusted)
	}
	contains(t, text(t, args), "unless 2 of a, b and c are up", "--proof trusted")
}

func TestCompare(t *testing.T) {
	args := "--layout " + examples + "office.toml"
	got := decode(t, args+" --compare")
	if alone := decode(t, args+" --protocol optimistic"); len(got.Compare) != 7 || got.Compare[2].WriteDown != alone.WriteDown {
		t.Errorf("got %+v, where optimistic alone gives %v", got.Compare, alone.WriteDown)
	}
	contains(t, text(t, "--votes a=1,b=1 --witness b --protocol dynamic --proof majority --compare"), "Not ghosts: the proof majority needs three grantors")
}

func TestSuggestedCommandGivesTheFiguresShown(t *testing.T) {
	got := decode(t, "--nodes a,b,c --down 0.01,a=0.02 --suggest --copies 2")
	rules, ok := strings.CutPrefix(got.Suggestion.Command, "votefs container set / ")
	if !ok || !strings.Contains(rules, "--witness a") {
		t.Fatalf("got %q", got.Suggestion.Command)
	}
	if again := decode(t, rules+" --down 0.01,a=0.02"); again.WriteDown != got.WriteDown {
		t.Errorf("%s gives %v, and was suggested with %v", rules, again.WriteDown, got.WriteDown)
	}
	contains(t, text(t, "--votes a=1,b=1,c=1 --witness c --suggest --copies 3"), "--witness none")
}

func TestEncodingsChangeNothing(t *testing.T) {
	raw, err := os.ReadFile(examples + "office.toml")
	if err != nil {
		t.Fatal(err)
	}
	clean := strings.ReplaceAll(string(raw), "birch", "björk")
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		encoded, err := unicode.UTF16(order, mark).NewEncoder().String(crlf)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	want := text(t, "--layout "+save(t, clean))
	for name, content := range map[string]string{
		"a byte-order mark": "\ufeff" + clean,
		"no-break spaces":   strings.ReplaceAll(clean, " = ", "\u00a0= "),
		"CRLF":              crlf,
		"UTF-16LE":          utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          utf16(unicode.BigEndian, unicode.UseBOM),
		"unmarked UTF-16":   utf16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		if got := text(t, "--layout "+save(t, content)); got != want {
			t.Errorf("with %s:\n%s\nwant:\n%s", name, got, want)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	const node = "[[node]]\nname = \"a\"\nvotes = 1\n"
	cases := map[string]string{
		"--votes a=1 --down 1.5":                   `--down: "1.5" is not a share`,
		"--votes a=1 --down NaN":                   `"NaN" is not a share`,
		"--votes a=1 --down 1":                     "less than 1",
		"--votes a=1 --down 0,01":                  "write fractions with a point",
		"--votes a=1 --down 0.1 --mttf 1d":         "keep one",
		"--votes a=1 --mttf b=1d":                  `there is no node "b"`,
		"--votes a=1 --mttr 0":                     "repaired in no time",
		"--votes a=1 --mttr 0 --down 0.1":          "repaired in no time",
		"--votes a=1 --latency 5":                  `"5" has no unit`,
		"--votes a=1 --maintenance 2d/1d":          "less than the time from one to the next",
		"--votes a=1 --gateway lan=g":              `there is no segment "lan"`,
		"--votes a=1,b=1 -w 1":                     "two writes could miss each other",
		"--nodes a,b --suggest --copies 3":         "3 copies need 3 nodes",
		"--nodes a,b":                              "no node has votes",
		"--votes a=1 --years 0":                    "--years cannot be 0",
		"--layout /nonexistent":                    "/nonexistent: no such file",
		"--votes x=1 --layout " + save(t, node):    `there is no node "x"`,
		"--votes a=1 --svg /nonexistent/plot.svg ": "--svg: open /nonexistent/plot.svg",
	}
	for content, want := range map[string]string{
		node + "mtff = \"9d\"":                                 `line 4: unknown key "mtff": did you mean "mttf"?`,
		"\r\nprotokoll = \"dynamic\"\r\n" + node:               `line 2: unknown key "protokoll"`,
		node + "protocol = \"dynamic\"":                        `line 4: unknown key "protocol": in this part of the file`,
		node + "mttf = \"9 dais\"":                             `line 4: mttf: "9 dais" has the unknown unit "dais"`,
		node + "mttf = 9":                                      `line 4: mttf: "9" has no unit`,
		node + "mttf = 9d":                                     "line 4: ",
		node + "mttf = \"-1d\"":                                "line 4: mttf: \"-1d\" is not a length of time",
		node + "votes = 2":                                     "line 4: ",
		node + "maintenance = { evry = \"1d\" }":               `line 4: unknown key "maintenance.evry"`,
		node + "[[nodes]]":                                     `line 4: unknown section "nodes"`,
		node + node:                                            `line 5: there is a node "a" already`,
		node + "# caf\xe9":                                     "line 4: this is neither UTF-8 nor UTF-16",
		node + "[[segment]]\nname = \"lan\"":                   `line 5: no node is in segment "lan"`,
		node + "[[segment]]\nname = \"x\"\ngateways = [\"b\"]": `line 6: gateways: there is no node "b"`,
		"": "there is no node in it",
	} {
		cases["--layout "+save(t, content)] = want
	}
	for args, want := range cases {
		if _, err := try(args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", args, err, want)
		}
	}
}

func TestPlot(t *testing.T) {
	const name = `<script>&amp;"</text>]]>`
	path := filepath.Join(t.TempDir(), "plot.svg")
	text(t, "--votes "+name+"=1,b=1,c=1 --compare --svg "+path)
	svg, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	words, curves := "", 0
	for decoder := xml.NewDecoder(bytes.NewReader(svg)); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
		switch token := token.(type) {
		case xml.CharData:
			words += string(token) + " "
		case xml.StartElement:
			if token.Name.Local == "script" {
				t.Error("a name became markup")
			} else if token.Name.Local == "polyline" && len(strings.Fields(token.Attr[0].Value)) == 8 {
				curves++
			}
		}
	}
	if contains(t, words, "one copy, on "+name, "dynamic-ghosts"); curves != 2*(7+1) {
		t.Errorf("there are %d whole curves", curves)
	}
}
