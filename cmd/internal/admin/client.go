package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"time"

	"votefs/store/base/wake"
)

const (
	// startTimeout covers a node that has mounted and not yet opened its socket.
	startTimeout = 3 * time.Second
	callTimeout  = 30 * time.Second
)

// ErrNoNode means that nothing answers in the data directory, at least for now.
var ErrNoNode = errors.New("no node answers")

// Client reaches the node that runs in a data directory.
type Client struct {
	DataDir string
	// NoWait gives a node that is just starting no time to open its socket.
	NoWait bool
}

// Call has the node carry out the operation. If ctx ends, so does the operation.
func (op Op[Request, Reply]) Call(ctx context.Context, c Client, body Request) (reply Reply, err error) {
	if !op.long {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, callTimeout)
		defer cancel()
	}
	encoded, err := json.Marshal(body)
	if err != nil {
		return reply, err
	}
	conn, err := c.connect(ctx)
	if err != nil {
		return reply, err
	}
	defer func() { _ = conn.Close() }()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://node/"+op.name, bytes.NewReader(encoded))
	if err != nil {
		return reply, err
	}
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return conn, nil },
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return reply, fmt.Errorf("%w in %s (%w); see its log, and run this as its owner or as root", ErrNoNode, c.DataDir, err)
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode == http.StatusNotFound {
		return reply, ErrUnsupported.Errorf("the node in %s runs an older release, which cannot do this; restart it with this one", c.DataDir)
	}
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(response.Body)
		return reply, cmp.Or(Kind(response.Header.Get(kindHeader)), ErrFailed).Errorf("%s", bytes.TrimSpace(text))
	}
	err = json.NewDecoder(response.Body).Decode(&reply)
	return reply, err
}

func (c Client) connect(ctx context.Context) (conn net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if c.NoWait {
		cancel()
	}
	for {
		err = atSocket(c.DataDir, func(name string) error {
			conn, err = net.Dial("unix", name)
			return err
		})
		if err == nil {
			return conn, nil
		}
		if errors.Is(err, fs.ErrPermission) {
			return nil, fmt.Errorf("the node in %s belongs to another user; run this as that user or as root", c.DataDir)
		}
		if !wake.Sleep(ctx, 20*time.Millisecond) {
			return nil, fmt.Errorf("%w in %s; start one with `votefs serve`, or name its data directory with --data", ErrNoNode, c.DataDir)
		}
	}
}

// Wait returns once the cluster is at least as well as want. If ctx ends first,
// it returns ctx's error with the last status, or else why it never got one.
func (c Client) Wait(ctx context.Context, want ClusterHealth) (ClusterStatus, error) {
	var last ClusterStatus
	for {
		status, err := GetStatus.Call(ctx, c, None{})
		switch {
		case err == nil && status.Health() <= want:
			return status, nil
		case err == nil:
			last = status
		case ctx.Err() == nil && !errors.Is(err, ErrNoNode):
			return ClusterStatus{}, err
		}
		if !wake.Sleep(ctx, 50*time.Millisecond) {
			if last.Self == "" {
				return last, err
			}
			return last, ctx.Err()
		}
	}
}
