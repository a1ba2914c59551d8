package webtest

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

var long = flag.Bool("long", false, "run the test in Chromium too")

func TestMain(m *testing.M) { harness.Main(m) }

const (
	a = iota
	b
	c
)

const markup = `/<img src=x onerror="alert(1)"><b>&amp;`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func lacks(what, text string, phrases []string) error {
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			return fmt.Errorf("%s lacks %q:\n%s", what, phrase, text)
		}
	}
	return nil
}

// cluster is one whose nodes each have a loopback address to themselves.
type cluster struct {
	*harness.Cluster
	t *testing.T
}

func start(t *testing.T) cluster {
	t.Helper()
	t.Parallel() // most of a test is waiting
	return cluster{harness.Start(t, 0, harness.Options{Flags: []string{"-o", "timeout=1s"}}), t}
}

func (cl cluster) web(i int) string {
	host, _, _ := net.SplitHostPort(cl.Address(i))
	return host + ":17421"
}

func (cl cluster) do(args ...string) {
	cl.t.Helper()
	if r := cl.Run(c, args...); r.Code != 0 {
		cl.t.Fatalf("votefs %s: %+v", args, r)
	}
}

// serves waits until a route of node i answers with a status and all the phrases.
func (cl cluster) serves(i int, route string, code int, phrases ...string) {
	cl.t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	harness.Eventually(cl.t, func() error {
		response, err := client.Get("http://" + cl.web(i) + route)
		must(cl.t, err)
		body, err := io.ReadAll(response.Body)
		must(cl.t, errors.Join(err, response.Body.Close()))
		if response.StatusCode != code {
			return fmt.Errorf("%s answers %d, want %d: %s", route, response.StatusCode, code, body)
		}
		return lacks(route, string(body), phrases)
	})
}

func (cl cluster) write(i int, name string) error {
	file, err := os.Create(filepath.Join(cl.Mount(i), name))
	if err != nil {
		return err
	}
	_, err = file.Write(make([]byte, 1<<20))
	return errors.Join(err, file.Sync(), file.Close())
}

func TestTheAddressIsCheckedFirstAndRemembered(t *testing.T) {
	cl := start(t)
	busy, err := net.Listen("tcp", cl.web(a))
	must(t, err)
	refused := func(phrase string, flags ...string) {
		t.Helper()
		r := cl.Run(a, append([]string{"serve", "--listen", cl.Address(a)}, flags...)...)
		if r.Code == 0 || !strings.Contains(r.Stderr, phrase) || !strings.Contains(r.Stderr, "give --http another address") {
			t.Fatalf("serve %s: %+v", flags, r)
		}
	}
	refused("not HOST:PORT", "--init", "--http", "7421")
	refused("not HOST:PORT", "--init", "--http", "127.0.0.1:")
	refused("invalid port", "--init", "--http", "127.0.0.1:99999")
	refused("already in use", "--init", "--http", cl.web(a))
	must(t, busy.Close())

	cl.Add("--http", cl.web(a))
	harness.Eventually(t, func() error { return lacks("the log", cl.Log(a), []string{"Started a new cluster"}) })
	cl.Restart(a)
	cl.serves(a, "/healthz", http.StatusOK, "healthy")
	harness.Eventually(t, func() error { return cl.write(a, "file") })
	cl.serves(a, "/metrics", http.StatusOK, `votefs_container_votes_up{container="/"} 1`, "process_open_fds",
		`_count{operation="create"}`, `_count{operation="write"}`, `_count{operation="fsync"}`)
	cl.Stop(a)

	busy, err = net.Listen("tcp", cl.web(a))
	must(t, err)
	defer busy.Close()
	refused("from an earlier --http")
	cl.Restart(a, "--http", "")
	cl.Stop(a)
	cl.Restart(a)
}

// TestWatchingAClusterFailAndRecover has copies a and b, and watches them from the client c.
func TestWatchingAClusterFailAndRecover(t *testing.T) {
	if !*long {
		t.Skip("needs -long")
	}
	harness.RequirePrograms(t, "chromium")
	cl := start(t)
	cl.Add()
	cl.Add()
	cl.Add("--role", "client", "--http", cl.web(c))
	page := browse(t, "http://"+cl.web(c))
	cl.WaitHealthy()
	cl.do("container", "set", "/", "--votes", "a=1,b=1", "--protocol", "ghosts", "-r", "1", "-w", "2")
	cl.do("container", "create", markup, "--votes", "a=1,b=2,c=1", "--witness", "c")
	must(t, cl.write(c, "first"))

	page.sees("#verdict", "Healthy", "3 of 3 nodes up", "2 of 2 containers writable")
	page.sees(".container:first-child", "2 of 2 votes up", "reads need 1 vote", "writes need 2 votes", "coordinator", "iB free")
	page.sees(".path", markup)
	page.looks("healthy")
	cl.serves(c, "/healthz", http.StatusOK, "healthy")
	cl.serves(c, "/metrics", http.StatusOK, "votefs_health 0", `votefs_container_votes_up{container="/"} 2`, `_count{operation="fsync"} 1`)

	cl.Kill(a)
	page.sees("#verdict", "Degraded", "2 of 3 nodes up", "1 ghost")
	page.sees(".node.down", "a down", "ghost on b")
	page.sees(".node.up", "ghost of a")
	page.sees(".vote.ghost", "a")
	page.sees(".container:first-child .advice", "a is proven dead", "writes rest on one disk")
	page.looks("ghost")
	cl.serves(c, "/healthz", http.StatusOK, "degraded")
	cl.serves(c, "/metrics", http.StatusOK, "votefs_health 1", `votefs_segment_ghosts{segment="default"} 1`,
		`votefs_node_up{node="a",segment="default"} 0`, `votefs_representative_state{container="/",node="a",state="ghost"} 1`)

	// The second write tells the witness that the first has committed. With b paused, a cannot catch up with it, and
	// every question to b is left to time out.
	for _, name := range []string{"second", "third"} {
		harness.Eventually(t, func() error { return cl.write(c, filepath.Join(markup, name)) })
	}
	cl.Signal(b, syscall.SIGSTOP)
	cl.Restart(a)
	page.sees(".repair", "0% repaired", "behind")
	page.sees("#verdict", "Unavailable")
	page.sees(".advice", "start or reconnect", markup)
	if got := page.evaluate(`document.querySelectorAll("main img, main b").length`); got != "0" {
		t.Errorf("a container's name has become %s elements", got)
	}
	page.sees(".container:first-child", "comatose at version")
	page.looks("unavailable")
	cl.serves(c, "/healthz", http.StatusServiceUnavailable, "cannot write to /")
	cl.serves(c, "/metrics", http.StatusOK, "votefs_status_known 1", "votefs_health 2", `votefs_container_writable{container="/"} 0`,
		fmt.Sprintf(`votefs_representative_repair_ratio{container=%q,node="a"} 0`, markup))

	cl.Kill(c)
	page.sees("#contact", "Lost contact with node c")
	page.looks("lost")
	cl.Restart(c)
	page.sees(".live #verdict", "Unavailable")
	if got := page.evaluate(`document.getElementById("contact").innerText`); got != "" {
		t.Errorf("with its node back, the page still says %q", got)
	}
}
