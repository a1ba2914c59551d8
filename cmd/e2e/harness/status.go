package harness

import (
	"encoding/json"
	"errors"
)

// Status is the output of `votefs status --json`. These types are kept apart
// from the product's own, so that renaming a published field fails a test.
type Status struct {
	Nodes      []Node      `json:"nodes"`
	Containers []Container `json:"containers"`
	// Code is the command's exit code: 0 healthy, 1 degraded, 2 unavailable.
	Code int `json:"-"`
}

// Root is the root container.
func (s Status) Root() Container { return s.Containers[0] }

// Node is one member of the cluster.
type Node struct {
	Name    string   `json:"name"`
	Address string   `json:"address"`
	Segment string   `json:"segment"`
	Up      bool     `json:"up"`
	Via     []string `json:"via"`
}

// Container is a container's rules and state.
type Container struct {
	Path            string           `json:"path"`
	Protocol        string           `json:"protocol"`
	R               int              `json:"r"`
	W               int              `json:"w"`
	MinCopies       int              `json:"min_copies"`
	Coordinator     string           `json:"coordinator"`
	Readable        bool             `json:"readable"`
	Writable        bool             `json:"writable"`
	Block           []string         `json:"block"`
	Representatives []Representative `json:"representatives"`
	Advice          []string         `json:"advice"`
}

// Representative is one node's part in a container.
type Representative struct {
	Node    string `json:"node"`
	Kind    string `json:"kind"`
	Votes   int    `json:"votes"`
	Version uint64 `json:"version"`
	State   string `json:"state"`
	Trouble string `json:"trouble"`
}

// Status asks node i for the cluster's state.
func (c *Cluster) Status(i int) Status {
	c.t.Helper()
	r := c.Run(i, "status", "--json")
	status := Status{Code: r.Code}
	if err := json.Unmarshal([]byte(r.Stdout), &status); err != nil || len(status.Containers) == 0 {
		c.t.Fatalf("status of node %s: %v\n%s%s", c.Name(i), err, r.Stdout, r.Stderr)
	}
	return status
}

// Votes asks node i for each representative's version of one file.
func (c *Cluster) Votes(i int, path string) Container {
	c.t.Helper()
	var container Container
	if err := json.Unmarshal([]byte(c.mustRun(i, "votes", path, "--json")), &container); err != nil {
		c.t.Fatal(err)
	}
	return container
}

// WaitHealthy waits until every running node that is not cut off finds every
// representative up and complete.
func (c *Cluster) WaitHealthy() {
	c.t.Helper()
	c.waitAll("--healthy")
}

// WaitWritable waits until every running node that is not cut off can write.
func (c *Cluster) WaitWritable() {
	c.t.Helper()
	c.waitAll()
}

func (c *Cluster) waitAll(flags ...string) {
	c.t.Helper()
	for _, i := range c.reachable() {
		c.mustRun(i, append([]string{"wait", "--timeout", "60s"}, flags...)...)
	}
}

// Coordinator waits until the root container has a coordinator that runs and
// is not cut off, and returns its number.
func (c *Cluster) Coordinator() int {
	c.t.Helper()
	var coordinator int
	Eventually(c.t, func() error {
		name := c.Status(c.firstRunning()).Root().Coordinator
		for _, coordinator = range c.reachable() {
			if c.Name(coordinator) == name {
				return nil
			}
		}
		return errors.New("there is no coordinator")
	})
	return coordinator
}
