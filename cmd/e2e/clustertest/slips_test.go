package clustertest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"golang.org/x/sys/unix"

	"votefs/cmd/e2e/harness"
)

func awaitLog(t *testing.T, c *harness.Cluster, i int, phrase string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if !strings.Contains(c.Log(i), phrase) {
			return fmt.Errorf("the log of %s does not say %q", c.Name(i), phrase)
		}
		return nil
	})
}

// onATerminal runs a command whose input is a terminal on which the answer has been typed.
func onATerminal(t *testing.T, c *harness.Cluster, command, answer string) (output string, err error) {
	t.Helper()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	defer keyboard.Close()
	check(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	check(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	defer terminal.Close()
	_, err = keyboard.WriteString(answer + "\n")
	check(t, err)
	cmd := exec.Command(harness.Binary(t), append(strings.Fields(command), "--data", c.Data(0))...)
	cmd.Stdin = terminal
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestSlipsInRules(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	wantSays(t, must(t, c, 0, "container create /t --votes a=1 --votes b=1 --votes=c=1 --witness c --upgrade-after 10"), "a=1,b=1,c=1", "--upgrade-after 10s")
	wantSays(t, run(c, 0, "container set /t -r 3 -r 2").Stderr, "-r is given twice")
	wantOneLine(t, run(c, 0, "container set /t -r2"), "-r 2")
	wantOneLine(t, run(c, 0, "container set /t --votes a:2"), "a=2")
	wantOneLine(t, run(c, 0, "container set /t --witness C"), "--witness c")

	if out, err := onATerminal(t, c, "container set /t --votes a=1", "n"); err == nil || !strings.Contains(out, "1 of its 2 copies") {
		t.Errorf("answering no gave %v: %s", err, out)
	}
	if out, err := onATerminal(t, c, "node remove b", ""); err == nil || !strings.Contains(out, "/ with 2 of its 3 copies") {
		t.Errorf("not answering gave %v: %s", err, out)
	}
	if n := len(c.Votes(0, "/t").Representatives); n != 3 {
		t.Fatalf("/t has %d representatives after two refusals", n)
	}
	if out, err := onATerminal(t, c, "container set /t --votes a=1", "Y"); err != nil {
		t.Errorf("answering yes gave %v: %s", err, out)
	}
	must(t, c, 0, "container set / --protocol weighted")
	if r := run(c, 0, "container set / --votes a=1,b=1"); r.Code != 0 || !strings.Contains(r.Stderr, "2 of its 3 copies") || !strings.Contains(r.Stderr, "even a clean stop") {
		t.Errorf("going from three to two gave %+v", r)
	}
	awaitLog(t, c, 0, "container=/t")
}

func TestContainersAreRestoredOnAClusterThatWasNeverMounted(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	check(t, os.Mkdir(filepath.Join(c.Mount(0), "srv"), 0o755))
	must(t, c, 0, "container create /top --votes a=1")
	must(t, c, 0, "container create /srv/db --votes a=2,b=1 --witness b --upgrade-after 7d")
	saved := filepath.Join(t.TempDir(), "containers.json")
	check(t, os.WriteFile(saved, []byte(run(c, 0, "container list --json").Stdout), 0o600))

	fresh := harness.Start(t, 0, harness.Options{})
	fresh.Add("--mount", "")
	fresh.Add("--mount", "")
	fresh.WaitHealthy()
	must(t, fresh, 0, "container create /first --votes b=1")
	fresh.Restart(0, "--mount", fresh.Mount(0))
	fresh.WaitHealthy()
	wantSays(t, must(t, fresh, 0, "container restore "+saved), "/top is now a container", "--votes a=2,b=1 --witness b -r 2 -w 2 --upgrade-after 168h")
	wantSays(t, must(t, fresh, 0, "container restore "+saved), "/srv/db exists")
	wantOneLine(t, run(fresh, 0, "container restore /dev/null"), "container list --json")
}

// serveOnce runs a node that is expected to refuse to start.
func serveOnce(t *testing.T, c *harness.Cluster, like int, flags ...string) harness.Result {
	t.Helper()
	return harness.Exec(t, "ip", append([]string{"netns", "exec", c.Namespace(like), harness.Binary(t), "serve"}, flags...)...)
}

func TestSlipsInJoining(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{Namespaces: true})
	join := func(flags ...string) harness.Result {
		return serveOnce(t, c, 1, append(flags, "--data", filepath.Join(t.TempDir(), "data"), "--name", "new", "--listen", ":7500")...)
	}
	// Only a token that has been read and accepted gets as far as the address.
	token := c.Token(0, "--ttl", "1d")
	file := filepath.Join(t.TempDir(), "token")
	var encoded []byte
	for _, word := range utf16.Encode([]rune("\ufeff\"" + strings.ToUpper(token[:40]) + "\r\n    " + token[40:] + "\"\r\n")) {
		encoded = append(encoded, byte(word), byte(word>>8))
	}
	check(t, os.WriteFile(file, encoded, 0o600))
	unreachable := strings.Split(c.Address(1), ":")[0] + ":1"
	wantOneLine(t, join("--token-file", file, "--advertise", unreachable), "cannot reach the new node")
	wantOneLine(t, join("--join", token, "--advertise", "127.0.0.1:17420"), "loopback")

	wantOneLine(t, c.Run(1, "token", "--revoke", token), "node a issued")
	other := c.Token(0, "--ttl", "1h")
	must(t, c, 0, "token --revoke "+token)
	wantOneLine(t, join("--join", token, "--advertise", unreachable), "revoked")
	wantOneLine(t, join("--join", other, "--advertise", unreachable), "cannot reach the new node")
	must(t, c, 0, "token --revoke all")
	c.Restart(0)
	wantOneLine(t, join("--join", other, "--advertise", unreachable), "revoked")

	c.WaitHealthy()
	must(t, c, 0, "node remove c")
	harness.Eventually(t, func() error {
		if text := c.Run(2, "status").Stdout; !strings.Contains(text, "has been removed") || strings.Contains(text, "recover") {
			return errors.New(text)
		}
		return nil
	})
	wantOneLine(t, run(c, 2, "container recover / --accept-data-loss"), "has been removed")
	c.Kill(2)
	wantOneLine(t, serveOnce(t, c, 2, "--data", c.Data(2), "--join", c.Token(0)), "has been removed", "delete")

	newcomer := c.Add("--role", "copy")
	awaitLog(t, c, newcomer, "holds nothing")
	wantSays(t, c.Run(newcomer, "status").Stdout, "votefs container set / --votes a=1,b=1,d=1")

	c.Restart(1, "--advertise", unreachable)
	c.Restart(1, "--advertise", "")
	wantSays(t, c.Run(1, "node", "list").Stdout, c.Address(1))
}

func TestSlipsInTheEnvironment(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	dir := harness.TempDir(t)
	wantOneLine(t, harness.Run(t, "serve", "--init", "--data", dir+"/data", "--cache", "1,5G"), "1.5GiB")
	check(t, os.Mkdir(dir+"/mnt", 0o755))
	check(t, os.WriteFile(dir+"/mnt/old", nil, 0o644))
	log, err := os.Create(dir + "/log")
	check(t, err)
	defer log.Close()
	cmd := exec.Command(harness.Binary(t), "serve", "--init", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0")
	cmd.Env = append(harness.Environ(), "VOTEFS_DATA="+dir+"/data ", "VOTEFS_MOUNT="+dir+"/mnt # shared\r", "VOTEFS_CAHCE=1G")
	cmd.Stderr = log
	check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	if r := harness.Run(t, "wait", "--data", dir+"/data"); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	var address string
	harness.Eventually(t, func() error {
		text, _ := os.ReadFile(log.Name())
		_, rest, found := strings.Cut(string(text), `msg="serving HTTP" address=`)
		if !found {
			return errors.New("HTTP is not served")
		}
		address = strings.Fields(rest)[0]
		wantSays(t, string(text), "nearest=VOTEFS_CACHE", "which the mount hides")
		return nil
	})
	health := func(code int, phrase string) {
		harness.Eventually(t, func() error {
			reply, err := http.Get("http://" + address + "/healthz")
			if err != nil {
				return err
			}
			defer reply.Body.Close()
			if body, _ := io.ReadAll(reply.Body); reply.StatusCode != code || !strings.Contains(string(body), phrase) {
				return fmt.Errorf("/healthz gives %d: %s", reply.StatusCode, body)
			}
			return nil
		})
	}
	health(http.StatusOK, "healthy")
	check(t, unix.Unmount(dir+"/mnt", unix.MNT_FORCE|unix.MNT_DETACH))
	health(http.StatusServiceUnavailable, dir+"/mnt has ended")

	// The runtime ends at this signal as it does at a panic. systemd does not restart a node that exits with 2.
	check(t, cmd.Process.Signal(syscall.SIGABRT))
	_ = cmd.Wait()
	if status := cmd.ProcessState.Sys().(syscall.WaitStatus); !status.Signaled() {
		t.Errorf("a crash gave %v", cmd.ProcessState)
	}
}

func TestLocksAreListed(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 3, harness.Options{})
	must(t, c, 0, "container create /db --votes a=1,b=1,c=1")
	check(t, os.Mkdir(filepath.Join(c.Mount(0), "db/dir"), 0o755))
	held, err := os.Create(filepath.Join(c.Mount(0), "db/dir/file"))
	check(t, err)
	defer held.Close()
	check(t, errors.Join(unix.Flock(int(held.Fd()), unix.LOCK_EX), unix.FcntlFlock(held.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 5, Len: 10})))
	waiter := exec.Command("flock", filepath.Join(c.Mount(1), "db/dir/file"), "true")
	check(t, waiter.Start())
	t.Cleanup(func() { _, _ = waiter.Process.Kill(), waiter.Wait() })

	harness.Eventually(t, func() error {
		text := strings.Join(strings.Fields(must(t, c, 2, "locks /db")), " ")
		for _, row := range []string{
			fmt.Sprint("/db/dir/file exclusive flock 0-end held a ", os.Getpid()), "/db/dir/file shared fcntl 5-14 held a",
			fmt.Sprint("/db/dir/file exclusive flock 0-end waiting b ", waiter.Process.Pid, " flock"),
		} {
			if !strings.Contains(text, row) {
				return fmt.Errorf("no %q in %s", row, text)
			}
		}
		return nil
	})
	c.Kill(1)
	var elsewhere struct{ Locks, Unanswered []any }
	check(t, json.Unmarshal([]byte(run(c, 2, "locks /d --json").Stdout), &elsewhere))
	if len(elsewhere.Locks) != 0 || fmt.Sprint(elsewhere.Unanswered) != "[b]" {
		t.Errorf("under another path, with b dead: %+v", elsewhere)
	}
}

// Each case spoils /dev/fuse in a mount namespace of its own, as a container that was not given the device has it.
func TestAnUnusableFuseDeviceGetsAWayOut(t *testing.T) {
	t.Parallel()
	harness.Require(t)
	harness.RequirePrograms(t, "unshare", "mount", "mknod")
	const emptyDev = "mount -t tmpfs dev /dev && mknod /dev/null c 1 3"
	for name, c := range map[string]struct{ spoil, advice string }{
		"missing":        {emptyDev, "modprobe fuse"},
		"another device": {"mount --bind /dev/null /dev/fuse", "mknod -m 666 /dev/fuse c 10 229"},
		"forbidden":      {emptyDev + " && mknod /dev/fuse c 10 229 && mount -o remount,nodev /dev", "--device /dev/fuse"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := harness.TempDir(t)
			got := harness.Exec(t, "unshare", "--mount", "sh", "-c", c.spoil+` && exec "$@"`, "sh", harness.Binary(t),
				"serve", "--init", "--name", "a", "--listen", "127.0.0.1:0", "--data", dir+"/data", "--mount", dir+"/mnt")
			if got.Code != 1 {
				t.Errorf("serve exited with %d, want 1", got.Code)
			}
			wantSays(t, got.Stderr, c.advice, "--mount ''")
		})
	}
}
