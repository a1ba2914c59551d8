package value

import (
	"testing"
	"time"
)

func TestDuration(t *testing.T) {
	const refused = -1
	for text, want := range map[string]time.Duration{
		"0": 0, "10": 10 * time.Second, " 1.5 ": 1500 * time.Millisecond, "1h30m": 90 * time.Minute, "1d": 24 * time.Hour,
		"7D": 168 * time.Hour, "2 weeks": 336 * time.Hour, "1µs": time.Microsecond, "168h0m0s": 168 * time.Hour,
		"": refused, "-1s": refused, "1,5h": refused, "1h30": refused, "1 month": refused, "1000y": refused, ".": refused,
	} {
		if got, err := Duration(text); (err != nil) != (want == refused) || err == nil && got != want {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
}

func TestSize(t *testing.T) {
	for text, want := range map[string]uint64{"1.5G": 1.5e9, " 128 MiB\r": 128 << 20, "1,5G": 0, "1,000M": 0, "big": 0} {
		if got, err := Size(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
}

func TestText(t *testing.T) {
	for _, data := range []string{"ab", "\ufeffab", "\xff\xfea\x00b\x00", "\xfe\xff\x00a\x00b", "a\x00b\x00"} {
		if got := Text([]byte(data)); got != "ab" {
			t.Errorf("%q gave %q", data, got)
		}
	}
}

func TestSetting(t *testing.T) {
	for text, want := range map[string]string{
		"/mnt/a\r": "/mnt/a", "/mnt/a ": "/mnt/a", "/mnt/a # shared\r": "/mnt/a", `"/mnt/a b"`: "/mnt/a b",
		"/mnt/c#": "/mnt/c#", "/mnt/disk #2": "/mnt/disk #2", `"`: `"`,
	} {
		if got := Setting(text); got != want {
			t.Errorf("%q gave %q", text, got)
		}
	}
}
