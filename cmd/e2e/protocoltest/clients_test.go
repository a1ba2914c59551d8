package protocoltest

import (
	"testing"
	"time"
)

const asClient = "--role client"

func TestAClientFencesNobody(t *testing.T) {
	cl := start(t, "", "", asClient, asClient)
	fenced := cl.useFence()
	cl.write(c)
	cl.Cut(c)
	cl.do(a, "node", "remove", "d")
	time.Sleep(20 * time.Second) // longer than any side's head start, but for its turn
	if got := fenced(); got != "" {
		t.Fatalf("fenced %s", got)
	}
	cl.write(a)
	cl.read(b)
}

func TestCopiesServeWhenTheirClientsStop(t *testing.T) {
	cl := start(t, "", "", asClient, asClient, asClient)
	cl.write(e)
	for _, i := range []int{c, d, e} {
		cl.Stop(i)
	}
	time.Sleep(provenBy)
	cl.write(a)
	cl.read(b)
	cl.seesState(a, b, "current")
}

func TestNodeDownWorksWhileAClientIsOff(t *testing.T) {
	cl := start(t, "", "", asClient)
	cl.write(c)
	cl.Kill(c)
	time.Sleep(provenBy)
	cl.Kill(b)
	time.Sleep(provenBy)
	cl.says(a, "start or reconnect b.", "votefs node down b")
	cl.do(a, "node", "down", "b")
	cl.write(a)
}

func TestTheLastOfThreeToStopStillServes(t *testing.T) {
	for _, protocol := range []string{"topological", "optimistic-topological", "dynamic-ghosts"} {
		t.Run(protocol, func(t *testing.T) {
			cl := start(t, "", "", "")
			cl.setRules("--protocol " + protocol)
			cl.write(a)
			cl.Stop(a)
			cl.Stop(b)
			time.Sleep(provenBy)
			cl.read(c)
			cl.write(c)
		})
	}
}
