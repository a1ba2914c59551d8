package planner

import (
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

const (
	progressSteps = 100
	// A stage that ends sooner than this would only flicker.
	progressDelay = 200 * time.Millisecond
)

// progress is a bar on standard error, if that is a terminal.
type progress struct{ bar *progressbar.ProgressBar }

// stage returns the function through which the next stage of the work reports.
func (p *progress) stage(name string) func(done float64) {
	p.clear()
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return nil
	}
	began := time.Now()
	return func(done float64) {
		if p.bar == nil && done < 1 && time.Since(began) > progressDelay {
			p.bar = progressbar.NewOptions(progressSteps, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(name),
				progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false), progressbar.OptionClearOnFinish())
		}
		if p.bar != nil {
			_ = p.bar.Set(int(done * progressSteps))
		}
	}
}

func (p *progress) clear() {
	if p.bar != nil {
		_ = p.bar.Finish()
		p.bar = nil
	}
}
