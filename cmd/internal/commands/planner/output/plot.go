package output

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"math"
	"slices"
	"strings"

	"votefs/cmd/internal/layout"
	"votefs/replica/plan"
	"votefs/replica/quorum"
	"votefs/store/record"
)

// Ratios are the failure-to-repair ratios at which a plot needs results. They end where the papers' do.
var Ratios = []float64{0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2}

// The template escapes every name, so none can become markup.
var (
	//go:embed plot.svg.tmpl
	plotSource   string
	plotTemplate = template.Must(template.New("plot").Parse(plotSource))
)

const (
	panelWidth, panelHeight = 380.0, 300.0
	panelPitch              = 480.0
	legendColumns           = 3
	legendPitch, legendRow  = 290, 20
	legendTop               = 440
	maxNines                = 12
	maxSubtitle             = 130 // characters that fit
)

// Colours that the colour-blind can tell apart (Okabe and Ito). Curves often coincide, so each is
// narrower than the one under it, or has gaps.
var pens = []pen{
	{"#56B4E9", 8, ""}, {"#E69F00", 5.5, ""}, {"#000000", 2, "2 5"}, {"#009E73", 4, ""},
	{"#F0E442", 2, "7 5"}, {"#D55E00", 2.5, "10 4"}, {"#CC79A7", 2, ""},
}

type pen struct {
	Colour string
	Width  float64
	Dashes string
}

type mark struct {
	X, Y float64
	Text string
	Pen  pen
}

type stroke struct {
	Pen    pen
	Points string
	Dots   []mark // on simulated points
}

type panel struct {
	Title   string
	X       float64
	Strokes []stroke
}

// Plot draws availability against Ratios, with a curve for each of the rules. The last is the Baseline.
func Plot(s plan.Scenario, rules []*record.Rules, curves [][]plan.Result) ([]byte, error) {
	p := plot{Subtitle: layout.Format(s.Rules), Width: panelWidth, Height: panelHeight}
	if text := []rune(p.Subtitle); len(text) > maxSubtitle {
		p.Subtitle = string(text[:maxSubtitle]) + "…"
	}
	p.axes(curves)
	for k, title := range []string{"Reads", "Writes"} {
		p.Panels = append(p.Panels, panel{Title: title, X: float64(k) * panelPitch})
		for i, curve := range curves {
			p.Panels[k].Strokes = append(p.Panels[k].Strokes, p.stroke(penFor(i, rules), curve, k))
		}
	}
	for i, r := range rules {
		p.Legend = append(p.Legend, mark{float64(i % legendColumns * legendPitch), float64(i / legendColumns * legendRow), label(r), penFor(i, rules)})
	}
	p.NoteY = legendTop + ((len(rules)-1)/legendColumns+1)*legendRow + 4
	p.Bottom = p.NoteY + 16
	var svg bytes.Buffer
	err := plotTemplate.Execute(&svg, p)
	return svg.Bytes(), err
}

type plot struct {
	Subtitle       string
	Width, Height  float64
	XTicks, YTicks []mark
	Panels         []panel
	Legend         []mark
	Simulated      bool
	NoteY, Bottom  int
	nines          float64 // at the top
}

// panels returns what each panel shows of a result.
func panels(r plan.Result) [2]plan.Availability { return [2]plan.Availability{r.Read, r.Write} }

func (p *plot) axes(curves [][]plan.Result) {
	p.nines = 2
	for _, curve := range curves {
		for _, result := range curve {
			p.Simulated = p.Simulated || result.Method == plan.Simulation
			for _, s := range panels(result) {
				if drawable(result, s) {
					p.nines = max(p.nines, min(maxNines, math.Ceil(-math.Log10(s.Unavailability))))
				}
			}
		}
	}
	for _, ratio := range Ratios {
		p.XTicks = append(p.XTicks, mark{X: x(ratio), Text: fmt.Sprint(ratio)})
	}
	for nines := range int(p.nines) + 1 {
		text := fmt.Sprintf("%.*f%%", max(0, nines-2), 100-math.Pow10(2-nines))
		if nines > 6 {
			text = fmt.Sprintf("%d nines", nines)
		}
		p.YTicks = append(p.YTicks, mark{Y: p.y(math.Pow10(-nines)), Text: text})
	}
}

func x(ratio float64) float64 {
	return tenths(panelWidth * math.Log(ratio/Ratios[0]) / math.Log(Ratios[len(Ratios)-1]/Ratios[0]))
}

func (p *plot) y(unavailability float64) float64 {
	return tenths(panelHeight * (1 + math.Log10(unavailability)/p.nines))
}

func tenths(v float64) float64 { return math.Round(10*v) / 10 }

func drawable(r plan.Result, s plan.Availability) bool {
	return s.Unavailability > 0 && (r.Method != plan.Simulation || s.OutagesSeen >= fewOutages)
}

func (p *plot) stroke(with pen, curve []plan.Result, panel int) stroke {
	line := stroke{Pen: with}
	var points []string
	for i, result := range curve {
		if s := panels(result)[panel]; drawable(result, s) {
			at := mark{X: x(Ratios[i]), Y: p.y(s.Unavailability)}
			points = append(points, fmt.Sprint(at.X, ",", at.Y))
			if result.Method == plan.Simulation {
				line.Dots = append(line.Dots, at)
			}
		}
	}
	line.Points = strings.Join(points, " ")
	return line
}

// Baseline returns the rules of the first copy on its own, to plot after the others.
func Baseline(rules *record.Rules) *record.Rules {
	first := rules.Members[slices.IndexFunc(rules.Members, quorum.MayCoordinate)]
	return quorum.Default([]*record.Member{{Node: first.Node, Votes: 1}})
}

func penFor(i int, rules []*record.Rules) pen {
	switch {
	case i == len(rules)-1:
		return pen{"#888888", 1.2, "4 3"}
	case len(rules) == 2:
		return pen{"#0072B2", 2.5, ""}
	}
	return pens[i%len(pens)]
}

func label(rules *record.Rules) string {
	switch {
	case len(rules.Members) == 1 && rules.Protocol == record.Protocol_WEIGHTED:
		return "one copy, on " + rules.Members[0].Node
	case quorum.HasBlock(rules):
		return quorum.Name(rules.Protocol)
	}
	return fmt.Sprintf("%s, r = %d, w = %d", quorum.Name(rules.Protocol), rules.R, rules.W)
}
