package mounttest

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

// A console is a program that takes a line at a time.
type console struct {
	t   *testing.T
	in  io.Writer
	out *bufio.Reader
}

func startConsole(t *testing.T, dir string, command ...string) console {
	t.Helper()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir = dir
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return console{t, in, bufio.NewReader(out)}
}

func (c console) tell(line string) {
	c.t.Helper()
	_, err := io.WriteString(c.in, line+"\n")
	must(c.t, err)
}

func (c console) ask(line string) string {
	c.t.Helper()
	c.tell(line)
	answer, err := c.out.ReadString('\n')
	must(c.t, err)
	return strings.TrimSpace(answer)
}

// expect has a shell run a command, which is to succeed or to fail.
func (c console) expect(command string, success bool) {
	c.t.Helper()
	if status := c.ask(command + "; echo $?"); (status == "0") != success {
		c.t.Errorf("%s: exit status %s", command, status)
	}
}

func cutOffPair(t *testing.T) (c *harness.Cluster, a int, p pair) {
	t.Parallel()
	c = harness.Start(t, 3, harness.Options{Namespaces: true})
	_, a, b := bystanders(c)
	return c, a, newPair(t, c, a, b)
}

// The journal that the cut-off mount had begun must not appear after the heal, or it would be rolled back.
func TestSQLiteKeepsWhatOthersCommittedDuringACutOff(t *testing.T) {
	c, a, p := cutOffPair(t)
	x := startConsole(t, p.a, "sqlite3", "db")
	x.ask("pragma synchronous = extra; create table rows(n); select 0;")
	for range 5 {
		x.ask("insert into rows values (1); select 0;")
	}
	c.Cut(a)
	x.tell("insert into rows values (1);")
	sh(t, p.b, `(echo .timeout 60000; for i in $(seq 50); do echo 'insert into rows values (2);'; done) | sqlite3 -bail db`)
	c.Heal(a)
	x.ask("\n.print done")
	for _, dir := range []string{p.a, p.b} {
		if got := sh(t, dir, `sqlite3 -cmd '.timeout 60000' db 'pragma integrity_check; select count(*) from rows where n = 2'`); got != "ok\n50" {
			t.Errorf("in %s: %s", dir, got)
		}
	}
}

// The lock is taken as scripts take it, by a process that exits and leaves it to the shell.
func TestNothingChangesUnderAFlockThatHasMoved(t *testing.T) {
	c, a, p := cutOffPair(t)
	x := startConsole(t, p.a, "sh")
	x.expect("echo old > data; sync data; exec 9> lock; flock 9", true)
	c.Cut(a)
	x.expect("echo pending >> data", true)
	y := open(t, p.join("lock").b, os.O_RDWR)
	must(t, flock(y))
	wantText(t, p.join("data").b, "old\n")
	c.Heal(a)

	x.expect("echo late >> data", false)
	x.expect("touch other", false)
	write(t, p.join("bystander").a, "unaffected")
	wantText(t, p.join("data").b, "old\n")
	must(t, tryFlock(y, unix.LOCK_UN))
	x.expect("exec 9> /dev/null; sleep 0.2; exec 9> lock; flock 9 && echo new >> data", true)
	wantText(t, p.join("data").b, "old\nnew\n")
}

func TestALockDirectoryThatOthersUsedMeanwhileIsNotReplayed(t *testing.T) {
	c, a, p := cutOffPair(t)
	x := startConsole(t, p.a, "sh")
	x.expect("echo old > data; mkdir lock; rmdir lock; sync data", true)
	c.Cut(a)
	x.expect("mkdir lock && echo pending >> data", true)
	sh(t, p.b, "mkdir lock; cat data; rmdir lock; sync .")
	c.Heal(a)

	x.expect("echo late >> data", false)
	wantText(t, p.join("data").b, "old\n")
	sh(t, p.b, "mkdir lock")
	x.expect("rmdir lock", false)
	x.expect("test -d lock && touch other", true)
}

func TestALockGuardsFilesInOtherContainers(t *testing.T) {
	c, a, p := cutOffPair(t)
	if r := c.Run(a, "container", "create", p.join("inner").a, "--votes", "a=1,b=1,c=1"); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	x := startConsole(t, p.a, "sh")
	x.expect("exec 9> lock; flock 9; echo old > inner/data; sync inner/data", true)
	c.Cut(a)
	x.expect("echo pending >> inner/data", true)
	must(t, flock(open(t, p.join("lock").b, os.O_RDWR)))
	c.Heal(a)

	x.expect("echo late >> inner/data", false)
	wantText(t, p.join("inner/data").a, "old\n")
}
