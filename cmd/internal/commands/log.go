package commands

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/grpclog"
)

const (
	// reminderInterval is how often a complaint is logged while nothing changes.
	reminderInterval = time.Hour
	maxComplaints    = 1000
)

func newLog(out io.Writer, level slog.Level) *slog.Logger {
	text := slog.NewTextHandler(out, &slog.HandlerOptions{Level: level})
	if level <= slog.LevelDebug {
		return slog.New(text)
	}
	return slog.New(onceHandler{Handler: text, complaints: &complaints{logged: map[string]time.Time{}}})
}

// adoptLibraries turns what libraries print by themselves into debug lines.
func adoptLibraries(log *slog.Logger) {
	slog.SetDefault(log)
	slog.SetLogLoggerLevel(slog.LevelDebug)
	grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, slog.NewLogLogger(log.Handler(), slog.LevelDebug).Writer(), io.Discard))
}

// onceHandler drops a warning or an error that is the same as an earlier one.
// Any other event may have ended the fault, so after one it is news again.
type onceHandler struct {
	slog.Handler
	scope      string // the attributes that the logger adds
	complaints *complaints
}

type complaints struct {
	mu     sync.Mutex // guards logged; nothing is called under it
	logged map[string]time.Time
}

// Enabled lets Handle see the events that end faults, even where they are not printed.
func (h onceHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelInfo
}

func (h onceHandler) Handle(ctx context.Context, r slog.Record) error {
	if h.complaints.repeats(h.scope, r) || !h.Handler.Enabled(ctx, r.Level) {
		return nil
	}
	return h.Handler.Handle(ctx, r)
}

func (h onceHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return onceHandler{h.Handler.WithAttrs(attrs), fmt.Sprint(h.scope, attrs), h.complaints}
}

func (h onceHandler) WithGroup(name string) slog.Handler {
	return onceHandler{h.Handler.WithGroup(name), h.scope + name, h.complaints}
}

func (c *complaints) repeats(scope string, r slog.Record) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.Level < slog.LevelWarn || len(c.logged) >= maxComplaints {
		clear(c.logged)
		return false
	}
	key := scope + r.Message
	for attr := range r.Attrs {
		key += " " + attr.String()
	}
	if at, ok := c.logged[key]; ok && r.Time.Sub(at) < reminderInterval {
		return true
	}
	c.logged[key] = r.Time
	return false
}
