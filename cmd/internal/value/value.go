// Package value parses what users type. There is one parser for each kind of value, so that what one command takes
// every command does.
package value

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"

	"github.com/dustin/go-humanize"
)

const day = 24 * 60 * 60

var (
	term  = regexp.MustCompile(`^(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)[\s\p{Zs}]*(\pL*)[\s\p{Zs}]*`)
	units = func() map[string]float64 {
		units := map[string]float64{}
		for names, seconds := range map[string]float64{
			"ns": 1e-9, "us µs μs": 1e-6, "ms": 1e-3, "s sec second seconds": 1, "m min minute minutes": 60,
			"h hour hours": 60 * 60, "d day days": day, "w week weeks": 7 * day, "y year years": 365.25 * day,
		} {
			for name := range strings.FieldsSeq(names) {
				units[name] = seconds
			}
		}
		return units
	}()
)

// Seconds reads a length of time that has its units, such as 1.5h or "1d 12h". Only 0 needs none.
func Seconds(text string) (total float64, err error) {
	for rest := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "+"); rest != "0"; {
		match := term.FindStringSubmatch(rest)
		if match == nil || match[2] == "" && len(match[0]) < len(rest) {
			return 0, fmt.Errorf("%q is not a length of time: write one like 20m, 1.5h or 90d", text)
		}
		unit, known := units[match[2]]
		switch {
		case match[2] == "":
			return 0, fmt.Errorf("%q has no unit: add ms, s, m, h, d, w or y", text)
		case !known:
			return 0, fmt.Errorf("%q has the unknown unit %q: use ms, s, m, h, d, w or y", text, match[2])
		}
		number, _ := strconv.ParseFloat(match[1], 64) // too large a number is infinite, and the caller refuses that
		total, rest = total+number*unit, rest[len(match[0]):]
		if rest == "" {
			break
		}
	}
	return total, nil
}

// Duration is Seconds for a setting of the node, where a bare number is seconds, as in mount options.
func Duration(text string) (time.Duration, error) {
	withUnit := strings.TrimSpace(text)
	if withUnit != "" && strings.Trim(withUnit, "0123456789.") == "" {
		withUnit += "s"
	}
	seconds, err := Seconds(withUnit)
	if err != nil || seconds >= math.MaxInt64/1e9 {
		return 0, fmt.Errorf("%q is not a length of time such as 30s, 5m, 24h or 7d", text)
	}
	return time.Duration(math.Round(seconds * 1e9)), nil
}

// Size reads a number of bytes. A comma is refused: it is a decimal point to some, and groups digits for others.
func Size(text string) (uint64, error) {
	bytes, err := humanize.ParseBytes(strings.TrimSpace(text))
	if err != nil || strings.Contains(text, ",") {
		return 0, fmt.Errorf("%q is not a size such as 128MiB or 1.5G", text)
	}
	return bytes, nil
}

// Count reads a whole number, which may have its digits in groups of three, or end in k, M or G.
func Count(text string) (uint64, error) {
	digits := strings.TrimSpace(text)
	if grouped.MatchString(digits) {
		digits = strings.NewReplacer(",", "", "_", "").Replace(digits)
	}
	n, err := humanize.ParseBytes(digits)
	if err != nil || !counted.MatchString(digits) {
		return 0, fmt.Errorf("%q is not a whole number such as 24, 100000 or 2M", text)
	}
	return n, nil
}

var grouped, counted = regexp.MustCompile(`^\d{1,3}([,_]\d{3})+$`), regexp.MustCompile(`^\d+[kKMG]?$`)

// Text returns the text of a file that an editor may have saved as UTF-16, or with a byte order mark.
func Text(data []byte) string {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0:
		order = binary.BigEndian
	}
	text := string(data)
	if order != nil {
		words := make([]uint16, len(data)/2)
		for i := range words {
			words[i] = order.Uint16(data[2*i:])
		}
		text = string(utf16.Decode(words))
	}
	return strings.TrimPrefix(text, "\ufeff")
}

var comment = regexp.MustCompile(`\s+#(\s.*)?$`)

// Setting returns the value on a line of an environment file. Neither systemd nor Docker drops a comment that follows
// it, and Docker keeps its quotes, spaces and carriage return.
func Setting(text string) string {
	text = strings.TrimSpace(comment.ReplaceAllString(strings.TrimRight(text, "\r\n"), ""))
	if n := len(text); n >= 2 && text[0] == text[n-1] && strings.ContainsAny(text[:1], `"'`) {
		return text[1 : n-1]
	}
	return text
}
