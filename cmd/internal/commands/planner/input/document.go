package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/xrash/smetrics"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileBytes = 1 << 20

// document is a layout file as keys and values that remember their lines. Decoding into a struct would
// lose those, and with them the place of every mistake but one of syntax.
type document struct {
	top      table
	sections map[string][]table // the [[node]] and [[segment]] tables
}

type table struct {
	line    int
	entries []entry
}

type entry struct {
	key    string
	line   int
	values []string // several only for an array
}

func atLine(line int, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("line %d: %w", line, err)
}

func readDocument(path string) (document, error) {
	file, err := os.Open(path)
	if err != nil {
		return document{}, errors.Unwrap(err) // the caller names the file
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return document{}, errors.Unwrap(err)
	}
	if len(raw) > maxFileBytes {
		return document{}, errors.New("it is over 1 MiB, which no layout is: check the name")
	}
	text, err := toUTF8(raw)
	if err != nil {
		return document{}, err
	}
	return parseDocument(text)
}

// toUTF8 undoes what editors do to text: byte-order marks, UTF-16, other line ends and no-break spaces.
func toUTF8(raw []byte) ([]byte, error) {
	var unmarked transform.Transformer = transform.Nop
	// TOML begins with an ASCII character, so a zero byte beside it shows UTF-16 and its order.
	if len(raw) >= 2 && raw[0] == 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(raw) >= 2 && raw[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarked), raw)
	if err != nil {
		return nil, fmt.Errorf("%w: save it as UTF-8", err)
	}
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(text)))
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) || bytes.ContainsRune(line, 0) {
			return nil, atLine(i+1, errors.New("this is neither UTF-8 nor UTF-16: save the file as UTF-8"))
		}
	}
	return text, nil
}

func parseDocument(text []byte) (document, error) {
	// The decoder finds what the parser alone lets through, such as a key that is given twice.
	if err := toml.Unmarshal(text, new(map[string]any)); err != nil {
		return document{}, syntaxError(text, err)
	}
	d := document{top: table{line: 1}, sections: map[string][]table{}}
	current := &d.top
	var p unstable.Parser
	for p.Reset(text); p.NextExpression(); {
		expression := p.Expression()
		key, line := keyOf(&p, expression)
		switch {
		case expression.Kind == unstable.KeyValue:
			current.add(&p, key, line, expression.Value())
		case expression.Kind == unstable.ArrayTable && (key == "node" || key == "segment"):
			d.sections[key] = append(d.sections[key], table{line: line})
			current = &d.sections[key][len(d.sections[key])-1]
		default:
			return d, atLine(line, fmt.Errorf("unknown section %q: use [[node]] or [[segment]], with double brackets", key))
		}
	}
	return d, p.Error()
}

func syntaxError(text []byte, err error) error {
	decoding, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return err
	}
	line, _ := decoding.Position()
	lines := strings.Split(string(text), "\n")
	return atLine(line, fmt.Errorf("%s in `%.80s`: write each key once, like mttf = \"90d\", with times and names in straight quotes",
		strings.TrimPrefix(decoding.Error(), "toml: "), strings.TrimSpace(lines[min(line, len(lines))-1])))
}

func keyOf(p *unstable.Parser, n *unstable.Node) (key string, line int) {
	var parts []string
	for it := n.Key(); it.Next(); {
		parts, line = append(parts, string(it.Node().Data)), p.Shape(it.Node().Raw).Start.Line
	}
	return strings.Join(parts, "."), line
}

// add flattens an inline table into dotted keys.
func (t *table) add(p *unstable.Parser, key string, line int, value *unstable.Node) {
	e := entry{key: key, line: line}
	switch value.Kind {
	case unstable.InlineTable:
		for it := value.Children(); it.Next(); {
			inner, line := keyOf(p, it.Node())
			t.add(p, key+"."+inner, line, it.Node().Value())
		}
		return
	case unstable.Array:
		for it := value.Children(); it.Next(); {
			e.values = append(e.values, string(it.Node().Data))
		}
	default:
		e.values = []string{string(value.Data)}
	}
	t.entries = append(t.entries, e)
}

// fields say what to do with the values of each key.
type fields map[string]func(values []string) error

func (t table) read(known fields) error {
	for _, e := range t.entries {
		set := known[e.key]
		if set == nil {
			return atLine(e.line, unknownKey(e.key, slices.Sorted(maps.Keys(known))))
		}
		if err := set(e.values); err != nil {
			return atLine(e.line, fmt.Errorf("%s: %w", e.key, err))
		}
	}
	return nil
}

// lineOf returns the line of a key, or 0 if the table lacks it.
func (t table) lineOf(key string) int {
	if i := slices.IndexFunc(t.entries, func(e entry) bool { return e.key == key }); i >= 0 {
		return t.entries[i].line
	}
	return 0
}

func unknownKey(key string, known []string) error {
	distance := func(other string) int { return smetrics.WagnerFischer(strings.ToLower(key), other, 1, 1, 1) }
	nearest := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) })
	if distance(nearest) <= min(2, len(key)/2) {
		return fmt.Errorf("unknown key %q: did you mean %q?", key, nearest)
	}
	return fmt.Errorf("unknown key %q: in this part of the file, use %s", key, strings.Join(known, ", "))
}

// into returns a field that parses one value and stores it.
func into[T any](target *T, parse func(string) (T, error)) func([]string) error {
	return func(values []string) (err error) {
		if len(values) != 1 {
			return errors.New("it takes one value, not a list")
		}
		*target, err = parse(values[0])
		return err
	}
}
