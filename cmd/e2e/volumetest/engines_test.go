package volumetest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"votefs/cmd/e2e/harness"
)

const image = "localhost/shell:1"

// An engine runs a command of Docker's or Podman's, beside one node.
type engine func(args ...string) harness.Result

// private runs a script with no network, its own processes, and its own copies of the directories that engines keep state in.
// Its arguments are the engine's directory and the plugin's.
const private = `ip link set lo up
for dir in /run /var/lib /opt /etc/docker; do [ ! -d $dir ] || mount -t tmpfs tmpfs $dir; done
mkdir -p /run/docker/plugins; mount --bind "$2" /run/docker/plugins; touch "$1/ready"
`

// enter returns what runs a program beside the script.
func (c cluster) enter(node int, script string) (dir string, run engine) {
	dir = filepath.Join(c.dir, "engine-"+c.Name(node))
	c.succeeds(harness.Exec(c.t, "sh", "-ec", `mkdir -p "$0/image/bin"; cd "$0"; cp /bin/busybox image/bin
for tool in sh cat sleep stat; do ln -s busybox image/bin/$tool; done; tar -C image -cf image.tar .`, dir))
	holder := harness.StartBackground(c.t, "unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc",
		"sh", "-ec", private+script, "sh", dir, filepath.Dir(c.socket(node)))
	harness.Eventually(c.t, func() error {
		_, err := os.Stat(dir + "/ready")
		return err
	})
	ns := fmt.Sprintf("/proc/%d/ns/", holder.Process().Pid)
	return dir, func(args ...string) harness.Result {
		return harness.Exec(c.t, "nsenter", append([]string{"--net=" + ns + "net", "--mount=" + ns + "mnt", "--pid=" + ns + "pid_for_children"}, args...)...)
	}
}

// with puts first before the arguments, and forRun after that of `run`.
func (e engine) with(first, forRun string) engine {
	return func(args ...string) harness.Result {
		if args[0] == "run" {
			args = append(strings.Fields("run --pull never --network none "+forRun), args[1:]...)
		}
		return e(append(strings.Fields(first), args...)...)
	}
}

func (c cluster) docker(node int) engine {
	dir, run := c.enter(node, `dockerd --bridge none --iptables=false --ip-forward=false --storage-driver vfs --data-root /var/lib/docker & wait`)
	docker := run.with("docker --host unix:///run/docker.sock", "")
	harness.Eventually(c.t, func() error {
		if r := docker("import", dir+"/image.tar", image); r.Code != 0 {
			return fmt.Errorf("%+v", r)
		}
		return nil
	})
	return docker
}

func (c cluster) podman(node int) engine {
	dir, run := c.enter(node, "while sleep 1; do :; done")
	packaged, err := filepath.Abs("../../../scripts/package.d/podman.conf")
	if err != nil {
		c.t.Fatal(err)
	}
	podman := run.with("env CONTAINERS_CONF="+packaged+" podman --storage-driver vfs --runtime runc --cgroup-manager cgroupfs --events-backend file",
		"--ulimit nofile=1024:1024 --ulimit nproc=1024:1024")
	c.succeeds(podman("import", dir+"/image.tar", image))
	return podman
}

func TestContainersShareAVolume(t *testing.T) {
	t.Parallel()
	for name, launch := range map[string]func(cluster, int) engine{"dockerd": cluster.docker, "podman": cluster.podman} {
		t.Run(name, func(t *testing.T) {
			harness.RequirePrograms(t, name, "runc", "busybox")
			c := start(t)
			here, there := launch(c, 0), launch(c, 1)
			c.succeeds(here("volume", "create", "--driver", "votefs", "-o", "size=8MiB", "-o", "witness=c", "shared"))
			if name == "podman" { // which does not ask a plugin for volumes that it has not heard of
				c.succeeds(there("volume", "create", "--driver", "votefs", "shared"))
			}
			c.succeeds(here("run", "-d", "--name", "writer", "-v", "shared:/v", image, "sleep", "600"))
			passOn := func(word string) {
				t.Helper()
				c.succeeds(here("exec", "writer", "sh", "-c", "echo "+word+" >/v/file"))
				c.want("on the other host", c.succeeds(there("run", "--rm", "-v", "shared:/v:ro", image, "cat", "/v/file")), word)
			}
			passOn("first")
			c.want("the quota", c.succeeds(here("exec", "writer", "stat", "-fc", "%b %S", "/v")), "2048 4096")
			c.want("c's kind", c.Votes(2, "/volumes/shared").Representatives[2].Kind, "witness")
			c.Reload(0)
			passOn("restarted")
			c.Crash(0, syscall.SIGKILL, c.pluginFlag(0))()
			passOn("crashed")

			c.refuses(there("volume", "rm", "shared"), "in use on a")
			c.succeeds(here("kill", "writer"))
			c.succeeds(here("rm", "-f", "writer"))
			c.succeeds(there("volume", "rm", "shared"))
			c.want("what is left", c.succeeds(harness.Exec(t, "ls", "-A", c.Mount(2)+"/volumes")), "")
		})
	}
}
