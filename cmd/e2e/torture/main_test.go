package torture

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"testing"
	"time"

	"votefs/cmd/e2e/harness"
	"votefs/cmd/e2e/torture/workload"
	"votefs/replica/quorum"
	"votefs/store/record"
)

var (
	duration  = flag.Duration("duration", 0, "how long to go on; every protocol gets a round, and every kind of fault is made, regardless")
	powerCuts = flag.Int("power-cuts", 2, "how many times to cut the power")
	protocol  = flag.String("protocol", "weighted", "protocols to take in turn, with commas between, or all")
	commit    = flag.String("commit", "", "an earlier commit of votefs to run, in place of the working tree")
	nodes     = flag.Int("nodes", 3, "how many hosts, from 3 to 9")
	seed      = flag.Uint64("seed", 1, "decides the faults, the rules and the operations, though not their timing")
	pace      = flag.Duration("pace", 150*time.Millisecond, "the mean rest between a workload's operations; a tenth of it for power cuts")
)

// workerCommand, as the first argument, makes the test binary a worker.
const workerCommand = "work"

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == workerCommand {
		if err := work(os.Args[2]); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	harness.MainParallel(m, 3)
}

func work(config string) error {
	var w workload.Worker
	if err := json.Unmarshal([]byte(config), &w); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	return w.Run(ctx)
}

// protocols returns those that the flags ask for, and refuses flags that make no sense.
func protocols(t *testing.T) []record.Protocol {
	t.Helper()
	if *nodes < 3 || *nodes > workload.MaxNodes || *pace < time.Millisecond || *powerCuts < 1 {
		t.Fatal("--nodes must be from 3 to 9, --pace at least 1ms, and --power-cuts at least 1")
	}
	if *protocol == "all" {
		return quorum.Protocols()
	}
	var chosen []record.Protocol
	for name := range strings.SplitSeq(*protocol, ",") {
		p, err := quorum.ParseProtocol(name)
		if err != nil {
			t.Fatal(err)
		}
		chosen = append(chosen, p)
	}
	return chosen
}

// strict ends the test at any failure.
type strict struct{ t *testing.T }

func (s strict) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// run runs a program, and returns its output.
func (s strict) run(program string, args ...string) string {
	s.t.Helper()
	result := harness.Exec(s.t, program, args...)
	if result.Code != 0 {
		s.t.Fatalf("%s %s: %+v", program, strings.Join(args, " "), result)
	}
	return result.Stdout
}
