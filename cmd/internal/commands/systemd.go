package commands

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"votefs/cmd/internal/node"
	"votefs/store/base/wake"
)

const (
	// extension is how much longer systemd is asked to wait, again and again.
	extension     = 90 * time.Second
	readyInterval = 200 * time.Millisecond
	// quietWait is how long a start may wait for a quorum before that is logged.
	quietWait = 10 * time.Second
)

func underSystemd() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

// notify does nothing unless systemd is listening.
func notify(lines ...string) { _, _ = daemon.SdNotify(false, strings.Join(lines, "\n")) }

// keepSystemdWaiting holds off the unit's start timeout until ctx ends. Neither
// recovering a large store nor waiting for a quorum is helped by a restart.
func keepSystemdWaiting(ctx context.Context) {
	for waiting := true; waiting; waiting = wake.Sleep(ctx, extension/9) {
		notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", extension.Microseconds()))
	}
}

// reportReady tells systemd once the node's mounts answer, or once timeout has
// run out if that is not 0. The node votes meanwhile, so nodes that boot
// together do not wait for each other in vain.
func reportReady(ctx context.Context, n *node.Node, timeout time.Duration, log *slog.Logger) {
	var shown string
	var warned bool
	for start := time.Now(); ; {
		lack := n.MountsLack(ctx)
		switch waited := time.Since(start); {
		case ctx.Err() != nil:
			return
		case lack == "":
			if warned {
				log.Info("the mounts answer, so the service is ready")
			}
			notify(daemon.SdNotifyReady, "STATUS=Serving; `votefs status` shows the cluster")
			return
		case timeout > 0 && waited >= timeout:
			log.Warn("reporting ready without a quorum, as --ready-timeout allows", "lacking", lack)
			notify(daemon.SdNotifyReady, "STATUS=Started without a quorum; `votefs status` shows the cluster")
			return
		case waited >= quietWait && !warned:
			warned = true
			log.Warn("the service is not ready until its mounts answer", "lacking", lack)
		}
		if lack != shown {
			shown = lack
			notify("STATUS=Waiting for " + lack)
		}
		wake.Sleep(ctx, readyInterval)
	}
}
