package web

import (
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"
)

// failures are the errors that tell of the cluster and not of the caller.
var failures = []syscall.Errno{syscall.EIO, syscall.EROFS, syscall.ENOSPC}

// requests measures what this node's mounts are asked.
type requests struct {
	seconds *prometheus.HistogramVec
	failed  *prometheus.CounterVec
}

func newRequests() *requests {
	r := &requests{
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "votefs_operation_duration_seconds", Help: "Time that this node's mounts took to answer the kernel.",
			// From an answer out of the cache to a call that waits out the mount's timeout.
			Buckets: []float64{10e-6, 30e-6, 100e-6, 300e-6, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30},
		}, []string{"operation"}),
		failed: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "votefs_operation_failures_total", Help: "Requests to this node's mounts that failed with EIO, EROFS or ENOSPC.",
		}, []string{"errno"}),
	}
	for _, errno := range failures {
		r.failed.WithLabelValues(unix.ErrnoName(errno)) // from 0, or the first failure would be no increase
	}
	return r
}

// Observe is an fs.Observer.
func (r *requests) Observe(operation string, took time.Duration, errno syscall.Errno) {
	r.seconds.WithLabelValues(operation).Observe(took.Seconds())
	if slices.Contains(failures, errno) {
		r.failed.WithLabelValues(unix.ErrnoName(errno)).Inc()
	}
}
