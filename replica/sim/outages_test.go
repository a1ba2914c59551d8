package sim

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"votefs/replica/quorum"
	"votefs/store/record"
)

// These scripts are the lasting faults that matter most, which a few random runs may miss.

// outage runs a script on a healthy site. Each fault that it inflicts must leave the named nodes served.
func outage(t *testing.T, copies, clients int, proof quorum.ProofKind, protocol record.Protocol,
	script func(w *watch, leaves func(string, func())),
) {
	synctest.Test(t, func(t *testing.T) {
		c := newSite(t, 1, copies, clients, proof, &marks{counts: map[string]int{}})
		defer c.shutDown()
		w := newWatch(c, c.evenLayout(protocol))
		w.rest()
		script(w, func(want string, fault func()) {
			if got := w.inflict(fault); fmt.Sprint(got) != "["+want+"]" {
				t.Fatalf("the forecast is for %v to be served, and not %s", got, want)
			}
		})
	})
}

func TestAClientThatIsCutOffFencesNobody(t *testing.T) {
	outage(t, 2, 1, quorum.ProofFence, record.Protocol_DYNAMIC_GHOSTS, func(w *watch, leaves func(string, func())) {
		leaves("a b", func() { w.split(w.named("c")) })
		leaves("a b", func() { time.Sleep(2 * time.Minute) })
	})
}

func TestOfTwoCopiesThatAreCutApartOneFencesTheOther(t *testing.T) {
	outage(t, 2, 0, quorum.ProofFence, record.Protocol_DYNAMIC_GHOSTS, func(w *watch, leaves func(string, func())) {
		leaves("a", func() { w.split(w.named("b")) })
	})
}

func TestCopiesServeWithoutTheirClients(t *testing.T) {
	for name, lose := range map[string]func(*watch, *node){
		"stopped":     (*watch).stopCleanly,
		"powered off": (*watch).powerOff,
		"cut off":     func(w *watch, n *node) { w.split(n) },
	} {
		t.Run(name, func(t *testing.T) {
			outage(t, 2, 3, "", record.Protocol_DYNAMIC_GHOSTS, func(w *watch, leaves func(string, func())) {
				leaves("a b", func() { w.eachClient(func(n *node) { lose(w, n) }) })
				leaves("b", func() { w.killAndDeclare(w.named("a")) })
			})
		})
	}
}

func TestTheLastOfThreeCopiesToStopServes(t *testing.T) {
	for _, protocol := range quorum.Protocols() {
		if protocol == record.Protocol_WEIGHTED {
			continue
		}
		t.Run(quorum.Name(protocol), func(t *testing.T) {
			outage(t, 3, 0, "", protocol, func(w *watch, leaves func(string, func())) {
				leaves("b c", func() { w.stopCleanly(w.named("a")) })
				leaves("c", func() { w.stopCleanly(w.named("b")) })
			})
		})
	}
}

// The handover waits for the node that is cut off, which gives the next coordinator time to find the
// one that is stopping.
func TestACoordinatorThatStopsSlowlyStaysOutOfTheBlock(t *testing.T) {
	outage(t, 3, 0, "", record.Protocol_DYNAMIC, func(w *watch, leaves func(string, func())) {
		leaves("a b", func() { w.split(w.named("c")) })
		leaves("b", func() { w.stopCleanly(w.named("a")) })
	})
}

func TestADeadLinkToTheCoordinatorStopsNobody(t *testing.T) {
	for _, proof := range []quorum.ProofKind{quorum.ProofMajority, quorum.ProofFence} {
		t.Run(string(proof), func(t *testing.T) {
			outage(t, 3, 0, proof, record.Protocol_TOPOLOGICAL, func(w *watch, leaves func(string, func())) {
				coord := w.coordinator().name
				other := where(w.names, func(name string) bool { return name != coord })[0]
				leaves("a b c", func() { w.net.set(func() { w.net.cuts[pair{coord, other}] = true }) })
			})
		})
	}
}
