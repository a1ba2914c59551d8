// Package planner is the command `votefs plan`, which says how available a layout will be.
package planner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/commands/planner/input"
	"votefs/cmd/internal/commands/planner/output"
	"votefs/replica/plan"
	"votefs/replica/quorum"
	"votefs/store/record"
)

const maxYears = 1e9

// Command returns the command. The flags that it shares with others must include --data and --json.
// The function turns a path in a mount into one from the filesystem's root.
func Command(shared []cli.Flag, fromRoot func(*cli.Context, string) string) *cli.Command {
	return &cli.Command{
		Name:  "plan",
		Usage: "predict the availability of the running cluster, or of an imagined one",
		Description: `Times take the units ms, s, m, h, d, w and y. Shares are written 0.01 or 1%.
Example: votefs plan --votes a=2,b=1,c=1 -r 2 -w 3 --down 0.01
Example: votefs plan --layout office.toml --compare --svg office.svg
Example: votefs plan --nodes a,b,c --suggest --copies 2 --reads 95%`,
		Flags: slices.Concat(input.Flags(), []cli.Flag{
			&cli.StringFlag{Name: "over", Usage: "add the chance of no outage in this `TIME`, and the mean time to the first"},
			&cli.BoolFlag{Name: "compare", Usage: "set all protocols side by side", DisableDefaultText: true},
			&cli.BoolFlag{Name: "suggest", Usage: "search for the best votes, witnesses and quorums", DisableDefaultText: true},
			&cli.IntFlag{Name: "copies", Usage: "suggest a layout with `N` copies", DefaultText: "as many as the rules have"},
			&cli.StringFlag{Name: "svg", Usage: "plot availability against the failure-to-repair ratio in `FILE`"},
			&cli.BoolFlag{Name: "simulate", Usage: "simulate even what could be solved exactly", DisableDefaultText: true},
			&cli.Float64Flag{Name: "years", Usage: "a simulation covers `N` years", DefaultText: "what a second or two allow"},
			&cli.Uint64Flag{Name: "seed", Usage: "a simulation starts from seed `N`", Value: 1},
		}, shared),
		Action: func(c *cli.Context) error {
			question, err := input.Read(c, c.Bool("suggest"), fromRoot)
			if err != nil {
				return err
			}
			return run(c, question)
		},
	}
}

func run(c *cli.Context, question input.Question) (err error) {
	switch years := c.Float64("years"); {
	case c.IsSet("copies") && !c.Bool("suggest"):
		return errors.New("--copies is for --suggest: add that, or describe the copies with --votes")
	case c.IsSet("years") && !(years >= 1 && years <= maxYears):
		return fmt.Errorf("--years cannot be %v: use a number from 1 to %g", years, maxYears)
	}
	var over plan.Hours
	if c.IsSet("over") {
		if over, err = input.Interval(c.String("over")); err != nil {
			return err
		}
	}
	bar := &progress{}
	defer bar.clear()
	p := planner{c.Context, plan.Options{Simulate: c.Bool("simulate"), Years: c.Float64("years"), Seed: c.Uint64("seed")}, bar}
	answer := output.Answer{Scenario: question.Scenario, Seed: p.options.Seed}
	if c.Bool("suggest") {
		answer.Advice, err = p.suggest(question, copies(c, question))
		if err != nil {
			return err
		}
		answer.Rules = answer.Advice.Rules
	}
	if err := p.predict(&answer, c.Bool("compare")); err != nil {
		return err
	}
	if over > 0 {
		reliability, err := plan.Rely(p.ctx, answer.Scenario, over, p.stage("solving for the first outage"))
		if err != nil {
			return err
		}
		answer.Reliability = &reliability
	}
	if c.IsSet("svg") {
		if err := p.plot(answer, c.String("svg")); err != nil {
			return err
		}
	}
	bar.clear()
	if c.Bool("json") {
		return json.NewEncoder(c.App.Writer).Encode(answer)
	}
	_, err = fmt.Fprint(c.App.Writer, answer.Text())
	return err
}

func copies(c *cli.Context, q input.Question) (n int) {
	if c.IsSet("copies") {
		return c.Int("copies")
	}
	for _, m := range q.Rules.Members {
		if quorum.MayCoordinate(m) {
			n++
		}
	}
	return n
}

// planner runs the stages of one command.
type planner struct {
	ctx     context.Context
	options plan.Options
	bar     *progress
}

func (p planner) stage(name string) plan.Options {
	p.options.Progress = p.bar.stage(name)
	return p.options
}

func (p planner) suggest(q input.Question, copies int) (*output.Advice, error) {
	suggestion, err := plan.Suggest(p.ctx, q.Scenario, copies, p.stage("searching"))
	advice := &output.Advice{Suggestion: suggestion, Container: q.Container}
	if err == nil && q.Ruled {
		advice.Former = q.Rules
		advice.FormerResult, err = plan.Solve(p.ctx, q.Scenario, p.stage("solving the present rules"))
	}
	return advice, err
}

func (p planner) predict(a *output.Answer, compare bool) (err error) {
	a.ReadCuts, a.WriteCuts, err = plan.FindCuts(a.Scenario)
	if err != nil {
		return err
	}
	if compare {
		a.Alternatives, err = plan.Compare(p.ctx, a.Scenario, p.stage("comparing"))
		for _, other := range a.Alternatives {
			if other.Rules.Protocol == a.Rules.Protocol {
				a.Result = other.Result
			}
		}
		return err
	}
	a.Result, err = plan.Solve(p.ctx, a.Scenario, p.stage("solving"))
	if err != nil {
		return err
	}
	a.IfTrusted, err = plan.Ideal(p.ctx, a.Scenario, p.stage("solving with trusted segments"))
	return err
}

func (p planner) plot(a output.Answer, path string) error {
	var rules []*record.Rules
	for _, other := range a.Alternatives {
		if other.Refusal == nil {
			rules = append(rules, other.Rules)
		}
	}
	if rules == nil {
		rules = append(rules, a.Rules)
	}
	rules = append(rules, output.Baseline(a.Rules))
	options := p.stage("plotting")
	options.Years = 0 // the same years hold far more events at the high ratios
	curves, err := plan.Curves(p.ctx, a.Scenario, rules, output.Ratios, options)
	if err != nil {
		return err
	}
	svg, err := output.Plot(a.Scenario, rules, curves)
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, svg, 0o666); err != nil {
		return fmt.Errorf("--svg: %w: name a file that you can write", err)
	}
	return nil
}
