package commands

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"votefs/cmd/internal/admin"
	"votefs/store/base/wake"
)

// returnTimeout is how long `votefs restart` waits for the new process, which has its stores to open.
const returnTimeout = 2 * time.Minute

func restartCommand() *cli.Command {
	return &cli.Command{
		Name:  "restart",
		Usage: "replace this machine's node with the binary now at its path; programs on its mounts carry on",
		Description: `The node keeps its process id, flags and environment. If the new binary cannot start, the old one goes on.
Example: votefs restart`,
		Flags: adminFlags(),
		Action: func(c *cli.Context) error {
			outcome, err := restart(c.Context, client(c))
			return conclude(c, outcome, err)
		},
	}
}

func restart(ctx context.Context, node admin.Client) (outcome admin.Outcome, err error) {
	before, err := admin.GetProcess.Call(ctx, node, admin.None{})
	if errors.Is(err, admin.ErrUnsupported) {
		return outcome, admin.ErrUnsupported.Errorf("the node in %s runs a release that cannot hand over its mounts, so one ordinary restart is needed: "+
			"stop what uses them, then stop the node and start it again, as `systemctl restart votefs` does", node.DataDir)
	} else if err != nil {
		return outcome, err
	}
	// Only a refusal is answered. A node that goes ahead hangs up.
	if _, err := admin.Restart.Call(ctx, node, admin.None{}); err != nil && !errors.Is(err, admin.ErrNoNode) {
		return outcome, err
	}
	ctx, cancel := context.WithTimeout(ctx, returnTimeout)
	defer cancel()
	for wake.Sleep(ctx, 10*time.Millisecond) {
		switch after, err := admin.GetProcess.Call(ctx, node, admin.None{}); {
		case err != nil && !before.Running():
			return outcome, fmt.Errorf("the node in %s ended as it restarted; see its log, and start it again before its mounts time out", node.DataDir)
		case err != nil || after.Incarnation == before.Incarnation:
		case after.Failure != "":
			return outcome, fmt.Errorf("the new binary could not start (%s), so release %s goes on serving", after.Failure, after.Release)
		default:
			outcome.Did("The node has restarted, and runs release %s.", after.Release)
			return outcome, nil
		}
	}
	return outcome, fmt.Errorf("the node in %s is not back after %v; see its log", node.DataDir, returnTimeout)
}
