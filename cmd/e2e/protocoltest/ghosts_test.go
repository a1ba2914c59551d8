package protocoltest

import (
	"testing"
	"time"
)

const readOneWriteAll = "--protocol ghosts -r 1 -w 2"

// twoCopies starts copies a and b, which have both read the file, in a segment with a client c.
func twoCopies(t *testing.T, rules string) *cluster {
	t.Helper()
	cl := start(t, "", "", "--role client")
	cl.setRules("--votes a=1,b=1 " + rules)
	cl.write(a)
	cl.read(b)
	return cl
}

func TestAGhostStandsInForACopy(t *testing.T) {
	cl := twoCopies(t, readOneWriteAll)
	cl.resumes(b, "killing a", func() { cl.Kill(a) })
	cl.seesGhosts(c, "a on b")
	cl.seesState(c, a, "ghost")
	cl.says(b, "one disk")
	cl.Restart(a)
	cl.read(a)
	cl.WaitHealthy()
	cl.seesGhosts(c, "")

	cl.read(b)
	cl.resumes(a, "cutting off b", func() { cl.Cut(b) })
	cl.cannotRead(b)
	cl.seesGhosts(c, "b on a")
	cl.cannotWrite(b)
	cl.Heal(b)
	cl.read(b)
	cl.WaitHealthy()
	cl.seesGhosts(c, "")
}

func TestTheFirstCopyToReturnStaysComatose(t *testing.T) {
	cl := twoCopies(t, readOneWriteAll)
	cl.resumes(b, "killing a", func() { cl.Kill(a) })
	cl.Kill(b)
	cl.Restart(a)
	cl.do(a, "node", "down", "b")
	cl.seesGhosts(a, "b on a") // so that only the comatose rule holds a back
	cl.seesState(a, a, "comatose")
	cl.cannotRead(a, c)
	cl.cannotWrite(a)
	cl.says(a, "waits for b")
	cl.Restart(b)
	cl.read(a)
	cl.write(a)
}

func TestTheLastCopyToDieResumesAlone(t *testing.T) {
	cl := twoCopies(t, "--protocol dynamic-ghosts")
	cl.resumes(b, "killing a", func() { cl.Kill(a) })
	cl.seesBlock(b, b)
	cl.write(b)
	cl.Kill(b)
	cl.Restart(a)
	cl.do(a, "node", "down", "b")
	cl.seesGhosts(a, "b on a")
	cl.cannotRead(a)
	cl.Kill(a)

	cl.Restart(b)
	cl.read(b)
	cl.write(b)
	cl.Restart(a)
	cl.read(a)
	cl.seesBlock(a, a, b)
}

// Theorem 1 of the ghosts paper.
func TestNoGhostCrossesAGateway(t *testing.T) {
	const west, east, client = "--segment west", "--segment east", " --role client"
	cl := start(t, west, east, west+client, east+client, west+client, east+client)
	cl.setRules("--votes a=1,b=1 " + readOneWriteAll)
	cl.write(a)
	cl.read(b) // a write that b holds, and does not know to have committed, it could not read after the cut

	heal := cl.sever([]int{a, c, e}, []int{b, d, f})
	time.Sleep(provenBy)
	for _, i := range []int{a, b} {
		cl.seesGhosts(i, "")
		cl.cannotWrite(i)
		cl.read(i)
	}

	// Even a true death raises a ghost only on its own side.
	cl.Kill(b)
	cl.seesGhosts(d, "b on d")
	cl.seesGhosts(a, "")
	cl.cannotWrite(a)
	cl.resumes(a, "healing the gateway", heal)

	// The ghost moves when its host dies.
	cl.resumes(a, "killing the ghost's host", func() {
		cl.Kill(d)
		cl.seesGhosts(a, "b on f")
	})
}
