package web

import (
	"maps"
	"net/http"
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sys/unix"

	"votefs/cmd/internal/admin"
	"votefs/replica"
)

var states = []string{replica.Current, replica.Obsolete, replica.Comatose, replica.Ghost, replica.Down}

func metricsHandler(cluster *watcher, requests *requests) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(clusterCollector{cluster}, requests.seconds, requests.failed,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

type clusterCollector struct{ cluster *watcher }

// Describe names no metric: which there are depends on who answers.
func (clusterCollector) Describe(chan<- *prometheus.Desc) {}

// Collect leaves out what is not known, where a zero would be taken for a measurement.
func (c clusterCollector) Collect(out chan<- prometheus.Metric) {
	v, err := c.cluster.view()
	all := series{out: out}
	all.flag("status_known", "Whether this node worked out the cluster's state in time for the scrape.", err == nil)
	if err != nil {
		return
	}
	all.gauge("health", "0 healthy, 1 degraded, 2 unavailable: the exit code of votefs status.", float64(v.Health))
	for _, n := range v.Nodes {
		all.with("node", n.Name).with("segment", n.Segment).flag("node_up", "Whether the node answers this one.", n.Up)
	}
	for _, s := range v.Segments {
		all.with("segment", s.Name).gauge("segment_ghosts", "Ghosts that run in the segment.", float64(len(s.Ghosts)))
	}
	for _, c := range v.Containers {
		collectContainer(all.with("container", c.Path), c)
	}
}

func collectContainer(s series, c container) {
	s.flag("container_readable", "Whether this node reaches a read quorum.", c.Readable)
	s.flag("container_writable", "Whether this node reaches a coordinator and a write quorum.", c.Writable)
	s.flag("container_healthy", "Whether it is writable, with every representative current.", c.Healthy)
	if c.W == 0 {
		return
	}
	s.gauge("container_votes", "Votes in the majority block.", float64(c.VotesTotal))
	s.gauge("container_votes_up", "Votes in the majority block that answer, not counting ghosts.", float64(c.VotesUp))
	s.gauge("container_read_quorum", "Votes that a read needs.", float64(c.R))
	s.gauge("container_write_quorum", "Votes that a write needs.", float64(c.W))
	s.gauge("container_can_lose", "How many more voters, whichever they are, can fail at once without stopping writes.", float64(c.CanLose))
	s.gauge("container_version", "The newest version that any representative has.", float64(c.Version))
	if q := c.Quota; q != nil {
		s.gauge("container_quota_bytes", "Bytes that its files may hold, or 0 for no limit.", float64(q.Bytes))
		s.gauge("container_used_bytes", "Bytes that count against its quota.", float64(q.UsedBytes))
		s.gauge("container_quota_files", "Files and directories that it may have, or 0 for no limit.", float64(q.Files))
		s.gauge("container_used_files", "Files and directories that count against its quota.", float64(q.UsedFiles))
	}
	for _, r := range c.Representatives {
		collectRepresentative(s.with("node", r.Node), c, r)
	}
}

func collectRepresentative(s series, c container, r admin.RepresentativeStatus) {
	for _, state := range states {
		s.with("state", state).flag("representative_state", "1 for the state that the representative is in.", r.State == state)
	}
	s.flag("representative_coordinator", "Whether it coordinates the container.", r.Node == c.Coordinator)
	s.flag("representative_forked", "Whether it has met another history than its own.", r.Forked)
	if !r.Answers() {
		return
	}
	s.gauge("representative_lag_versions", "How many versions it is behind the newest.", float64(c.Behind(r)))
	s.gauge("representative_wanted_payloads", "Payloads that it has yet to fetch.", float64(r.Wanted))
	if done, ok := c.Repairs[r.Node]; ok {
		s.gauge("representative_repair_ratio", "How far its repair has come, from 0 to 1.", done)
	}
	s.gauge("representative_size_bytes", "The size of its disk.", float64(r.TotalBytes))
	s.gauge("representative_free_bytes", "Space on its disk that files can use.", float64(r.FreeBytes))
	s.send("representative_checksum_errors_total", "Damaged payloads that it has found since its node started.", prometheus.CounterValue, float64(r.ChecksumErrors))
}

// A series sends metrics that share labels.
type series struct {
	out    chan<- prometheus.Metric
	labels prometheus.Labels
}

func (s series) with(label, value string) series {
	labels := prometheus.Labels{label: value}
	maps.Copy(labels, s.labels)
	return series{s.out, labels}
}

func (s series) send(name, help string, kind prometheus.ValueType, value float64) {
	desc := prometheus.NewDesc("votefs_"+name, help, nil, s.labels)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- metric
}

func (s series) gauge(name, help string, value float64) {
	s.send(name, help, prometheus.GaugeValue, value)
}

func (s series) flag(name, help string, set bool) {
	if set {
		s.gauge(name, help, 1)
	} else {
		s.gauge(name, help, 0)
	}
}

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
