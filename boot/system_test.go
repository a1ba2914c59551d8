package boot

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"votefs/replica/quorum"
)

func TestAFenceCommandGetsTheNodeAsData(t *testing.T) {
	dir := t.TempDir()
	out, script := filepath.Join(dir, "out"), filepath.Join(dir, "fence")
	text := `printf '%s|' "$@" "$VOTEFS_FENCE_NODE" "$VOTEFS_FENCE_ADDRESS" "$VOTEFS_FENCE_HOST" >` + out
	if err := os.WriteFile(script, []byte("#!/bin/sh\n"+text), 0o700); err != nil {
		t.Fatal(err)
	}
	for _, command := range []string{text, script} {
		_ = os.Remove(out)
		if err := runFence(t.Context(), command, NodeInfo{Name: "$(echo x); y", Address: "127.0.0.1:7"}); err != nil {
			t.Fatal(err)
		}
		const want = "$(echo x); y|127.0.0.1:7|$(echo x); y|127.0.0.1:7|127.0.0.1|"
		if got, err := os.ReadFile(out); string(got) != want {
			t.Errorf("%s got %q, %v; want %q", command, got, err, want)
		}
	}
}

func TestAFailedFenceCommandSaysWhy(t *testing.T) {
	err := runFence(t.Context(), "echo no power switch >&2; exit 3", NodeInfo{})
	if err == nil || err.Error() != "exit status 3: no power switch" {
		t.Errorf("got %v", err)
	}
}

func TestASlowFenceCommandIsKilledWithItsChildren(t *testing.T) {
	late := filepath.Join(t.TempDir(), "late")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := runFence(ctx, "(sleep 2; touch "+late+") & wait", NodeInfo{}); err == nil || !strings.Contains(err.Error(), "too long") {
		t.Errorf("got %v", err)
	}
	time.Sleep(2200 * time.Millisecond)
	if _, err := os.Stat(late); err == nil {
		t.Error("a child ran on")
	}
}

func TestAnAnchorAnswersByAcceptingRefusingOrEchoing(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	for range 2 {
		if err := ping(t.Context(), listener.Addr().String()); err != nil {
			t.Error(err)
		}
		_ = listener.Close()
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	if err := ping(ctx, "127.0.0.1"); err != nil && !strings.Contains(err.Error(), "may not ping") {
		t.Error(err)
	}
}

func TestRefusedSettingsNameTheWayOut(t *testing.T) {
	for settings, want := range map[Settings]string{
		{}: "",
		{Proof: quorum.ProofTrusted, Anchor: "fd00::1"}:   "",
		{Proof: quorum.ProofTrusted, Anchor: "router:22"}: "",
		{Proof: "hope"}:                                    "use none, majority",
		{Proof: quorum.ProofMajority}:                      "add one",
		{Proof: quorum.ProofFence, FenceCommand: " "}:      "--fence-command",
		{Proof: quorum.ProofNone, FenceCommand: "x"}:       "--proof fence",
		{Proof: quorum.ProofNone, Anchor: "x"}:             "--proof trusted",
		{Proof: quorum.ProofTrusted}:                       "--anchor",
		{Proof: quorum.ProofTrusted, Anchor: "router:x"}:   "no valid port",
		{Proof: quorum.ProofTrusted, Anchor: "0.0.0.0"}:    "one host",
		{Proof: quorum.ProofTrusted, Anchor: "10.0.0.0/8"}: "one host",
	} {
		if err := settings.Check(2); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: %v, want %q", settings, err, want)
		}
	}
}
