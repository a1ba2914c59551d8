// Package web shows a cluster over HTTP: metrics, a health check and a live
// page. It changes nothing, and asks for no credentials.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/netutil"

	"votefs/cmd/internal/admin"
)

const (
	// maxConnections keeps clients from using up the file descriptors that the stores need.
	maxConnections = 256
	clientTimeout  = 10 * time.Second
	maxHeaderBytes = 32 << 10

	// With trusted types required and none allowed, the browser refuses to parse any string as markup.
	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)

//go:embed page
var embedded embed.FS

// Cluster is what the server asks. Neither question may need a quorum.
type Cluster interface {
	Status(context.Context, admin.None) (admin.ClusterStatus, error)
	Segments(context.Context, admin.None) (admin.Segments, error)
}

// Server is an open HTTP port.
type Server struct {
	*requests
	listener net.Listener
	http     *http.Server
	log      *slog.Logger
}

// Listen takes the address, so that a node can find it busy before doing anything else. Clients wait until Serve.
func Listen(address string, log *slog.Logger) (*Server, error) {
	if _, port, err := net.SplitHostPort(address); err != nil || port == "" {
		return nil, errors.New("it is not HOST:PORT, such as 127.0.0.1:7421")
	}
	listener, err := net.Listen("tcp", address)
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		return nil, call.Err
	} else if err != nil {
		return nil, err
	}
	return &Server{requests: newRequests(), listener: netutil.LimitListener(listener, maxConnections), log: log, http: &http.Server{
		ReadTimeout: clientTimeout, WriteTimeout: clientTimeout, IdleTimeout: clientTimeout, MaxHeaderBytes: maxHeaderBytes,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}}, nil
}

// Serve answers in the background.
func (s *Server) Serve(cluster Cluster) {
	s.http.Handler = routes(&watcher{cluster: cluster}, s.requests)
	s.log.Info("serving HTTP", "address", s.listener.Addr().String())
	go func() {
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error("the HTTP port has failed; restart the node to open it again", "error", err)
		}
	}()
}

// Close hangs up on every client. It may be called twice.
func (s *Server) Close() {
	_ = s.http.Close()
	_ = s.listener.Close() // which the line above does only after Serve
}

func routes(cluster *watcher, requests *requests) http.Handler {
	page, _ := fs.Sub(embedded, "page") // fails only for a malformed name
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(page))
	mux.Handle("GET /metrics", metricsHandler(cluster, requests))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		code, line := checkHealth(cluster, r.URL.Query())
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.WriteHeader(code)
		fmt.Fprintln(w, line)
	})
	mux.HandleFunc("GET /view.json", func(w http.ResponseWriter, _ *http.Request) {
		v, err := cluster.view()
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(v)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}
