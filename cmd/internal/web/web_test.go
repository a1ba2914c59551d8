package web

import (
	"context"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/replica"
)

const fenceSecret = "hunter2"

// fake is a cluster of two nodes, whose answer takes as long as it is told.
type fake struct {
	containers []admin.ContainerStatus
	delay      time.Duration
	asked      atomic.Int32

	requests *requests
	handler  http.Handler
}

func newFake(containers ...admin.ContainerStatus) *fake {
	f := &fake{containers: containers, requests: newRequests()}
	f.handler = routes(&watcher{cluster: f}, f.requests)
	return f
}

func (f *fake) Status(context.Context, admin.None) (admin.ClusterStatus, error) {
	f.asked.Add(1)
	time.Sleep(f.delay)
	return admin.ClusterStatus{Self: "a", Nodes: []admin.NodeStatus{{Name: "a", Up: true}, {Name: "b"}}, Containers: f.containers}, nil
}

func (f *fake) Segments(context.Context, admin.None) (admin.Segments, error) {
	return admin.Segments{Segments: []boot.SegmentStatus{{Name: "default", Proof: "fence", FenceCommand: "ipmitool -P " + fenceSecret}}}, nil
}

func (f *fake) do(method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	f.handler.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

func (f *fake) expect(t *testing.T, target string, code int, phrases ...string) (body string) {
	t.Helper()
	w := f.do(http.MethodGet, target)
	if body = w.Body.String(); w.Code != code {
		t.Errorf("%s: status %d, want %d:\n%s", target, w.Code, code, body)
	}
	for _, phrase := range phrases {
		if !strings.Contains(body, phrase) {
			t.Errorf("%s lacks %q:\n%s", target, phrase, body)
		}
	}
	return body
}

func writable(path string, representatives ...admin.RepresentativeStatus) admin.ContainerStatus {
	return admin.ContainerStatus{Path: path, ID: path, W: 1, Version: 50, Writable: true, Healthy: len(representatives) == 0, Representatives: representatives}
}

func TestEveryRouteOnlyReadsAndKeepsSecrets(t *testing.T) {
	f := newFake(writable("/"))
	for _, target := range []string{"/", "/page.js", "/view.json", "/metrics", "/healthz"} {
		if body := f.expect(t, target, http.StatusOK); strings.Contains(body, fenceSecret) {
			t.Errorf("%s tells the fence command", target)
		}
		if w := f.do(http.MethodHead, target); w.Code != http.StatusOK || w.Header().Get("Content-Security-Policy") != contentPolicy {
			t.Errorf("HEAD %s: %d, %v", target, w.Code, w.Header())
		}
		for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete, http.MethodOptions} {
			if w := f.do(method, target); w.Code != http.StatusMethodNotAllowed {
				t.Errorf("%s %s: %d", method, target, w.Code)
			}
		}
	}
	f.expect(t, "/token", http.StatusNotFound)
}

func TestHealth(t *testing.T) {
	degraded := writable("/home", admin.RepresentativeStatus{Node: "b", State: replica.Down})
	newFake(writable("/")).expect(t, "/healthz", http.StatusOK, "healthy\n")
	newFake(writable("/"), admin.ContainerStatus{Path: "/new", Unfinished: true}).expect(t, "/healthz", http.StatusOK, "degraded", "/new")

	f := newFake(writable("/"), degraded, admin.ContainerStatus{Path: "/old", Readable: true})
	f.expect(t, "/healthz", http.StatusServiceUnavailable, "unavailable: cannot write to /old\n")
	f.expect(t, "/healthz?container=/", http.StatusOK, "healthy\n")
	f.expect(t, "/healthz?container=/&container=/home", http.StatusOK, "degraded", "/home")
	f.expect(t, "/healthz?container=/typo", http.StatusNotFound, "no container /typo")
}

func TestClientsShareOneRoundOfQuestions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(writable("/"))
		f.delay = time.Second / 2
		for round := range int32(3) {
			var clients sync.WaitGroup
			for range 10 {
				for _, target := range []string{"/metrics", "/healthz", "/view.json"} {
					clients.Go(func() { f.expect(t, target, http.StatusOK) })
				}
				time.Sleep(time.Second / 10)
			}
			clients.Wait()
			time.Sleep(time.Minute)
			if asked := f.asked.Load(); asked != round+1 {
				t.Fatalf("%d bursts of clients asked the cluster %d times", round+1, asked)
			}
		}
	})
}

func TestAStuckNodeSaysSoInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFake(writable("/"))
		f.delay = time.Hour
		began := time.Now()
		f.expect(t, "/healthz", http.StatusServiceUnavailable, "unknown")
		f.expect(t, "/view.json", http.StatusServiceUnavailable)
		f.expect(t, "/metrics", http.StatusOK, "votefs_status_known 0", "go_goroutines")
		if took := time.Since(began); took > 3*viewTimeout || f.asked.Load() != 1 {
			t.Errorf("three requests took %v, and asked %d times", took, f.asked.Load())
		}
		time.Sleep(time.Hour)
		synctest.Wait() // for the stuck round, which has read the delay
		f.delay = 0
		f.expect(t, "/healthz", http.StatusOK)
	})
}

func TestAPathMayHoldAnyBytes(t *testing.T) {
	f := newFake(writable("/\xff"), writable("/\xfe"), writable("/a\nb"), writable("/\u202etxt"), writable("/café"))
	f.expect(t, "/metrics", http.StatusOK, `{container="\"/\\xff\""}`, `{container="\"/\\xfe\""}`, `{container="\"/a\\nb\""}`, `{container="/café"}`)
	f.expect(t, "/view.json", http.StatusOK, `"path":"\"/\\u202etxt\""`)
	f.expect(t, "/healthz?container=/%ff", http.StatusOK)
}

func TestFiguresOfRepresentatives(t *testing.T) {
	f := newFake(writable("/",
		admin.RepresentativeStatus{Node: "a", State: replica.Obsolete, Version: 20, Wanted: 7, FreeBytes: 100, TotalBytes: 400, ChecksumErrors: 3},
		admin.RepresentativeStatus{Node: "b", State: replica.Down}))
	const a = `{container="/",node="a"} `
	body := f.expect(t, "/metrics", http.StatusOK, "lag_versions"+a+"30\n", "wanted_payloads"+a+"7\n",
		"free_bytes"+a+"100\n", "size_bytes"+a+"400\n", "checksum_errors_total"+a+"3\n", `node="b",state="down"} 1`)
	if strings.Contains(body, `free_bytes{container="/",node="b"}`) {
		t.Error("a node that is down has a figure for its free space")
	}
}

func TestEachRepairIsMeasuredByItsOwnSize(t *testing.T) {
	var under repairs
	for _, step := range []struct {
		state           string
		version, wanted uint64
		done            float64
	}{
		{replica.Comatose, 40, 0, 0}, {replica.Comatose, 45, 0, 0.5}, {replica.Current, 50, 0, 0},
		{replica.Obsolete, 49, 1000, 0}, {replica.Obsolete, 50, 500, 0.55}, {replica.Current, 50, 0, 0},
		{replica.Obsolete, 50, 10, 0}, {replica.Obsolete, 50, 5, 0.45},
	} {
		r := admin.RepresentativeStatus{Node: "a", State: step.state, Version: step.version, Wanted: step.wanted}
		status := admin.ClusterStatus{Containers: []admin.ContainerStatus{writable("/", r)}}
		under = under.follow(status)
		done, shown := newView(status, admin.Segments{}, under).Containers[0].Repairs["a"]
		if math.Abs(done-step.done) > 1e-9 || shown == (step.state == replica.Current) {
			t.Errorf("%+v: %v done, shown %v", step, done, shown)
		}
	}
}

func TestOnlyTheClustersErrorsAreFailures(t *testing.T) {
	f := newFake(writable("/"))
	for _, errno := range []syscall.Errno{0, syscall.ENOENT, syscall.EIO} {
		f.requests.Observe("lookup", 2*time.Millisecond, errno)
	}
	body := f.expect(t, "/metrics", http.StatusOK, `{errno="EIO"} 1`, `{errno="ENOSPC"} 0`,
		`{operation="lookup",le="0.001"} 0`, `{operation="lookup",le="0.003"} 3`)
	if strings.Contains(body, "ENOENT") {
		t.Error("a missing file counts as a failure")
	}
}

func BenchmarkObserve(b *testing.B) {
	r := newRequests()
	b.ReportAllocs()
	for b.Loop() {
		r.Observe("lookup", time.Since(time.Now()), 0)
	}
}
