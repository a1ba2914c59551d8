package commands

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/node"
	"votefs/cmd/internal/reexec"
	"votefs/fs/fusefs"
	"votefs/membership"
)

// checkFlag makes `serve` read its settings, print handoverAnswer and exit. A node asks that of the binary that is to
// replace it, so neither ever changes.
const checkFlag = "check-handover"

var handoverAnswer = fmt.Sprintf("votefs handover %d\n", fusefs.HandoverVersion)

// succession is what `serve` leaves to the process that replaces it.
type succession struct {
	node.Handover
	// Stop passes on a request to stop that came too late for the old process.
	Stop bool
}

// A lifecycle takes a node from its start to its stop, or to the process that replaces it.
type lifecycle struct {
	process      *reexec.Process[succession]
	config       node.Config
	readyTimeout time.Duration
	restarts     chan chan error // each request is sent its refusal, if there is one
	// releaseSignals reports whether a stop has been asked for. From then on such a signal ends the process at once,
	// since one that is caught just before an exec is lost.
	releaseSignals func() bool
}

func (l *lifecycle) run(ctx context.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	starting, started := context.WithCancel(ctx)
	defer started()
	notify("STATUS=Starting")
	go keepSystemdWaiting(starting)
	n, err := l.start(ctx)
	if err != nil {
		return err
	}
	if n.Founded() {
		printInvitation(ctx, n)
	}
	if l.process.Inherited != nil && l.process.Inherited.Stop {
		stop()
	}
	go func() {
		defer started()
		if underSystemd() {
			reportReady(ctx, n, l.readyTimeout, l.config.Log)
		}
	}()
	for {
		refusal := make(chan error, 1)
		select {
		case <-ctx.Done():
			return l.stop(n)
		case <-hangups:
		case refusal = <-l.restarts:
		}
		err := l.checkRestart(ctx, n)
		if err == nil {
			return l.restart(n)
		}
		l.config.Log.Error("not restarting", "reason", err)
		refusal <- err
	}
}

func (l *lifecycle) start(ctx context.Context) (*node.Node, error) {
	config, starting := l.config, ctx
	config.Routes = l.routes
	if inherited := l.process.Inherited; inherited != nil {
		// It is a member, and mounts are waiting: nothing is to be asked of the token's issuer, or left half done.
		config.Handover, config.Init, config.Token, config.Membership.Replace = &inherited.Handover, false, nil, false
		starting = context.WithoutCancel(ctx)
		defer func() {
			if reason := recover(); reason != nil {
				config.Log.Error("panic while starting", "stack", string(debug.Stack()))
				panic(l.fallBack(fmt.Errorf("panic: %v", reason)))
			}
		}()
	}
	if l.process.Failure != "" {
		config.Log.Error("the new binary could not start, so the old one goes on", "error", l.process.Failure)
	}
	n, err := node.Start(starting, config)
	switch {
	case err == nil:
		l.process.Settle()
	case config.Handover != nil:
		err = l.fallBack(err)
	case ctx.Err() != nil:
		err = errors.New("interrupted while starting; it is safe to run the same command again")
	case errors.Is(err, node.ErrNotMember), errors.Is(err, membership.ErrRemoved):
		err = exitError{text: err.Error(), code: exitUsage} // so that systemd does not try again
	}
	return n, err
}

// fallBack returns only if the old binary cannot be run again.
func (l *lifecycle) fallBack(cause error) error {
	return l.process.FallBack(succession{Stop: l.releaseSignals() || l.process.Inherited.Stop}, cause)
}

func (l *lifecycle) routes(n *node.Node) []admin.Route {
	return []admin.Route{
		admin.GetProcess.By(func(context.Context, admin.None) (admin.Process, error) {
			p := admin.ThisProcess()
			p.Incarnation, p.Release, p.Failure = n.Incarnation(), ownVersion().Release, l.process.Failure
			return p, nil
		}),
		admin.Restart.By(func(ctx context.Context, none admin.None) (admin.None, error) {
			refusal := make(chan error, 1)
			for restarts := l.restarts; ; restarts = nil {
				select {
				case restarts <- refusal:
				case err := <-refusal:
					return none, err
				case <-ctx.Done():
					return none, nil
				}
			}
		}),
	}
}

func (l *lifecycle) stop(n *node.Node) error {
	notify(daemon.SdNotifyStopping, "STATUS=Flushing and handing over")
	if err := n.Stop(); err != nil {
		return err
	}
	l.config.Log.Info("stopped")
	return nil
}

// checkRestart gives nothing up.
func (l *lifecycle) checkRestart(ctx context.Context, n *node.Node) error {
	if err := n.CheckProgram(l.process.Path()); err != nil {
		return err
	}
	if err := l.process.Check(ctx, "--"+checkFlag, handoverAnswer); err != nil {
		return fmt.Errorf("%s cannot take over (%w), so the node goes on as it is; put a working binary there or, for a release "+
			"that cannot take over, stop the node and start it again", l.process.Path(), err)
	}
	return n.CheckHandover(ctx)
}

// restart returns only if no binary can be run.
func (l *lifecycle) restart(n *node.Node) error {
	l.config.Log.Info("restarting", "binary", l.process.Path())
	handover, err := n.Suspend()
	if err != nil {
		l.config.Log.Error("the next process will find some of what a crash leaves", "error", err)
	}
	return l.process.Replace(succession{handover, l.releaseSignals()})
}
