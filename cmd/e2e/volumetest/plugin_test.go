package volumetest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"votefs/cmd/e2e/harness"
)

type request struct {
	Name, ID string
	Opts     map[string]string
}

// ask makes a call as an engine does, and returns the plugin's complaint.
func (c cluster) ask(node int, call string, r request) string {
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", c.socket(node)) }}
	body, _ := json.Marshal(r)
	response, err := (&http.Client{Transport: transport}).Post("http://plugin/VolumeDriver."+call, "application/json", bytes.NewReader(body))
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	var reply struct{ Err string }
	if err := json.NewDecoder(response.Body).Decode(&reply); err != nil {
		return err.Error()
	}
	return reply.Err
}

func (c cluster) complains(node int, call string, r request, complaint string) {
	c.t.Helper()
	if got := c.ask(node, call, r); !strings.Contains(got, complaint) {
		c.t.Errorf("%s %+v: got %q, want %q", call, r, got, complaint)
	}
}

func TestThePluginChecksWhatItIsAsked(t *testing.T) {
	c := start(t)
	for _, name := range []string{"", ".", "..", "../x", "a/b", "-x", ".snapshots", "a\x00b", "a\n", strings.Repeat("n", 256)} {
		c.complains(0, "Create", request{Name: name}, "cannot name a volume")
		c.complains(0, "Mount", request{Name: name, ID: "1"}, "no volume")
		c.want("a removal", c.ask(0, "Remove", request{Name: name}), "")
	}
	for option, complaint := range map[string]string{"size=big": "size=10G", "path=/etc": "no option", "votes=z=1": "z", "w=1": "miss each other"} {
		name, value, _ := strings.Cut(option, "=")
		c.complains(0, "Create", request{Name: "v", Opts: map[string]string{name: value}}, complaint)
	}
	c.want("the list", c.succeeds(c.Run(1, "volume", "list")), "There are no volumes.")

	var creators sync.WaitGroup
	for node := range 3 {
		creators.Go(func() {
			c.want("a creation", c.ask(node, "Create", request{Name: "v", Opts: map[string]string{"size": "1G"}}), "")
			c.want("a mount", c.ask(node, "Mount", request{Name: "v", ID: "1"}), "")
			harness.WriteSynced(t, c.Mount(node)+"/volumes/v/"+c.Name(node), "here")
		})
	}
	creators.Wait()
	c.want("the files", c.succeeds(harness.Exec(t, "ls", c.Mount(0)+"/volumes/v")), "a\nb\nc")
	if containers := c.Status(0).Containers; len(containers) != 2 {
		t.Errorf("the containers are %+v", containers)
	}
	c.complains(1, "Create", request{Name: "v", Opts: map[string]string{"size": "2G"}}, "made otherwise")

	for node := range 2 {
		c.want("an unmount", c.ask(node, "Unmount", request{Name: "v", ID: "1"}), "")
	}
	c.Kill(2)
	c.complains(0, "Remove", request{Name: "v"}, "in use on c")
	c.succeeds(c.Run(0, "volume", "remove", "--force", "v"))
	c.complains(1, "Get", request{Name: "v"}, "no such volume")
	c.want("a creation with a node down", c.ask(1, "Create", request{Name: "v"}), "")
	c.want("the new volume", c.succeeds(harness.Exec(t, "ls", c.Mount(0)+"/volumes/v")), "")
	c.Restart(2)
	harness.Eventually(t, func() error {
		if v := c.Votes(0, "/volumes/v"); len(v.Representatives) != 3 || strings.Contains(c.succeeds(c.Run(0, "volume", "list")), "without") {
			return fmt.Errorf("the node that was down has no part in %+v", v)
		}
		return nil
	})
}
