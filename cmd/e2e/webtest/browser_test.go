package webtest

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
)

var screenshots = flag.String("screenshots", "", "save pictures of the page in this directory")

type params = map[string]any

// A browser is one tab of a headless Chromium, driven by the DevTools protocol over a pair of pipes.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *os.File
	reader   *bufio.Reader
	lastID   int
	session  string
	// complaints are uncaught exceptions, and what the Content-Security-Policy has refused.
	complaints []string
}

func browse(t *testing.T, url string) *browser {
	t.Helper()
	args := []string{
		"--headless", "--remote-debugging-pipe", "--user-data-dir=" + harness.TempDir(t), "--disable-gpu", "--disable-quic", "--hide-scrollbars",
		"--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	theirCommands, commands, err := os.Pipe()
	must(t, err)
	replies, theirReplies, err := os.Pipe()
	must(t, err)
	cmd := exec.Command("chromium", args...)
	cmd.ExtraFiles = []*os.File{theirCommands, theirReplies}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	must(t, errors.Join(cmd.Start(), theirCommands.Close(), theirReplies.Close()))
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
		must(t, errors.Join(commands.Close(), replies.Close()))
	})

	b := &browser{t: t, commands: commands, replies: replies, reader: bufio.NewReader(replies)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	b.call("Runtime.enable", nil, nil)
	b.call("Log.enable", nil, nil)
	b.call("Page.navigate", params{"url": url}, nil)
	return b
}

func (b *browser) call(method string, with params, result any) {
	b.t.Helper()
	b.lastID++
	command, err := json.Marshal(struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  params `json:"params,omitempty"`
	}{b.lastID, b.session, method, with})
	must(b.t, err)
	_, err = b.commands.Write(append(command, 0))
	must(b.t, errors.Join(err, b.replies.SetReadDeadline(time.Now().Add(time.Minute))))
	for {
		text, err := b.reader.ReadBytes(0)
		must(b.t, err)
		message := struct {
			ID     int
			Method string
			Params struct{ Entry struct{ Source string } }
			Result any
			Error  *struct{ Message string }
		}{Result: result}
		must(b.t, json.Unmarshal(text[:len(text)-1], &message))
		switch {
		case message.Error != nil:
			b.t.Fatalf("%s: %s", method, message.Error.Message)
		case message.ID == b.lastID:
			return
		case message.Method == "Runtime.exceptionThrown" || message.Params.Entry.Source == "security":
			b.complaints = append(b.complaints, string(text))
		}
	}
}

// evaluate returns the value of a JavaScript expression, as text.
func (b *browser) evaluate(expression string) string {
	b.t.Helper()
	var reply struct{ Result struct{ Value string } }
	b.call("Runtime.evaluate", params{"expression": "String(" + expression + ")"}, &reply)
	return reply.Result.Value
}

// sees waits until the visible elements that a selector finds have all the phrases between them.
func (b *browser) sees(selector string, phrases ...string) {
	b.t.Helper()
	harness.Eventually(b.t, func() error {
		text := b.evaluate(fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText).join(" ")`, selector))
		if len(b.complaints) > 0 {
			b.t.Fatalf("the browser complains: %s", b.complaints)
		}
		return lacks(selector, strings.Join(strings.Fields(text), " "), phrases)
	})
}

// looks requires that the page fits a wide window and a narrow one, and takes their pictures if asked to.
func (b *browser) looks(name string) {
	b.t.Helper()
	for scheme, width := range map[string]int{"light": 1180, "dark": 360} {
		b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": 400, "deviceScaleFactor": 1, "mobile": false}, nil)
		b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
		if got := b.evaluate("document.documentElement.scrollWidth"); got != strconv.Itoa(width) {
			b.t.Errorf("%s: the page is %s pixels wide in a window of %d", name, got, width)
		}
		if *screenshots != "" {
			var picture struct{ Data []byte }
			b.call("Page.captureScreenshot", params{"captureBeyondViewport": true}, &picture)
			must(b.t, os.WriteFile(filepath.Join(*screenshots, name+"-"+scheme+".png"), picture.Data, 0o644))
		}
	}
}
