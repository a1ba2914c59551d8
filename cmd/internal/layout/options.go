package layout

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"votefs/store/record"
)

// ParseOptions is Parse for flags that come as names and values. An error lists others among the names that there are.
func ParseOptions(options map[string]string, current *record.Rules, others ...string) (*record.Rules, error) {
	set, known := flag.NewFlagSet("", flag.ContinueOnError), others
	for _, f := range Flags() {
		if err := f.Apply(set); err != nil {
			return nil, err
		}
		known = append(known, f.Names()[0])
	}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		if set.Set(name, options[name]) != nil {
			return nil, fmt.Errorf("there is no option %.100q; use %s", name, strings.Join(known, ", "))
		}
	}
	return Parse(cli.NewContext(nil, set, nil), current)
}
