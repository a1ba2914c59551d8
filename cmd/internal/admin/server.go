package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// Socket is an open admin socket.
type Socket struct {
	http *http.Server
	path string
}

// Serve opens the socket in dataDir, whose lock the caller holds, and answers
// in the background.
func Serve(dataDir string, routes ...Route) (*Socket, error) {
	path := filepath.Join(dataDir, socketName)
	var listener *net.UnixListener
	err := atSocket(dataDir, func(name string) (err error) {
		if err := os.Remove(name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: name})
		if err != nil {
			return err
		}
		listener.SetUnlinkOnClose(false) // by then the name will mean something else
		if err = os.Chmod(name, 0o600); err != nil {
			_ = listener.Close()
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("cannot open the admin socket %s (%w); put the data directory on a local disk", path, err)
	}
	mux := http.NewServeMux()
	for _, route := range routes {
		route(mux)
	}
	s := &Socket{path: path, http: &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}}
	go func() { _ = s.http.Serve(ownersOnly{listener}) }()
	return s, nil
}

// Close removes the socket and cancels the requests under way.
func (s *Socket) Close() {
	_ = os.Remove(s.path)
	_ = s.http.Close()
}

// Route is an operation together with what carries it out.
type Route func(*http.ServeMux)

// By gives the operation its implementation.
func (op Op[Request, Reply]) By(answer func(context.Context, Request) (Reply, error)) Route {
	return func(mux *http.ServeMux) {
		mux.HandleFunc("POST /"+op.name, func(w http.ResponseWriter, r *http.Request) {
			var request Request
			var reply Reply
			// Only once the body has been read to its end does a hang-up cancel the context.
			body, err := io.ReadAll(r.Body)
			if err == nil {
				err = ErrInvalid.Wrap(json.Unmarshal(body, &request))
			}
			if err == nil {
				reply, err = answer(r.Context(), request)
			}
			if err != nil {
				w.Header().Set(kindHeader, string(kindOf(err)))
				http.Error(w, err.Error(), http.StatusUnprocessableEntity)
				return
			}
			_ = json.NewEncoder(w).Encode(reply)
		})
	}
}

// ownersOnly hangs up on other users, even if someone loosens the file modes.
type ownersOnly struct{ *net.UnixListener }

func (l ownersOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if fromOwner(conn) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

func fromOwner(conn *net.UnixConn) (owner bool) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		owner = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	})
	return owner
}
