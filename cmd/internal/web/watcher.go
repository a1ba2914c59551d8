package web

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"votefs/cmd/internal/admin"
)

const (
	// viewLife is how long one round of questions serves all clients.
	viewLife = time.Second
	// viewTimeout outlasts a round in which no other node answers.
	viewTimeout = 3 * time.Second
)

var errSlow = fmt.Errorf("this node has not worked out the cluster's state in %v; it may be overloaded, or its disk stuck", viewTimeout)

// A watcher asks the cluster only when a client wants to know, and one round at a time however many do.
type watcher struct {
	cluster Cluster
	repairs repairs // used by the round under way

	mu     sync.Mutex // guards latest; a round is started under it, and never waited for
	latest *round
}

type round struct {
	done    chan struct{} // closed once the rest is set
	view    *view
	err     error
	expires time.Time
}

func (r *round) expired() bool {
	select {
	case <-r.done:
		return !time.Now().Before(r.expires)
	default:
		return false
	}
}

// view returns a recent view, which callers share and must not change.
func (w *watcher) view() (*view, error) {
	w.mu.Lock()
	if w.latest == nil || w.latest.expired() {
		w.latest = &round{done: make(chan struct{})}
		go w.ask(w.latest)
	}
	r := w.latest
	w.mu.Unlock()
	select {
	case <-r.done:
		return r.view, r.err
	case <-time.After(viewTimeout):
		return nil, errSlow
	}
}

// ask takes no client's context: a question cut short would pass for a node that is down.
func (w *watcher) ask(r *round) {
	defer close(r.done)
	var segments admin.Segments
	var segmentsErr error
	var asking sync.WaitGroup
	asking.Go(func() { segments, segmentsErr = w.cluster.Segments(context.Background(), admin.None{}) })
	status, err := w.cluster.Status(context.Background(), admin.None{})
	asking.Wait()
	r.err = errors.Join(err, segmentsErr)
	if r.err == nil {
		w.repairs = w.repairs.follow(status)
		r.view = newView(status, segments, w.repairs)
	}
	r.expires = time.Now().Add(viewLife)
}
