// Package control carries out an operator's commands inside a node. Whatever
// takes several steps is checked as a whole first, and is finished by running
// the same command again.
package control

import (
	"context"
	"strings"
	"sync"
	"time"

	"votefs/boot"
	"votefs/cmd/internal/admin"
	"votefs/membership"
	"votefs/replica"
	"votefs/store/base/wake"
)

const (
	// takeoverTimeout outlasts a takeover.
	takeoverTimeout = 8 * time.Second
	pollInterval    = 100 * time.Millisecond
)

// Operator is safe for concurrent use.
type Operator struct {
	members *membership.Agent
	host    *replica.Host
	boot    *boot.Service

	// treeMu guards no field. It is held while the "admin" sessions are open, since a second set would supersede them.
	treeMu sync.Mutex
	jobs   chan string // the names of sessions that no job is using
}

// New returns the operator of a running node.
func New(members *membership.Agent, host *replica.Host, boot *boot.Service) *Operator {
	return &Operator{members: members, host: host, boot: boot, jobs: jobNames()}
}

// Containers lists every container, the root first.
func (o *Operator) Containers() []membership.ContainerRecord {
	return append([]membership.ContainerRecord{{ID: replica.Root, Path: "/", Ready: true}}, o.members.Containers()...)
}

// ContainerAt finds a container by its own path, which needs no quorum.
func (o *Operator) ContainerAt(path string) (membership.ContainerRecord, error) {
	var paths []string
	for _, c := range o.Containers() {
		paths = append(paths, c.Path)
		if c.Path == path {
			return c, nil
		}
	}
	return membership.ContainerRecord{}, admin.ErrNotFound.Errorf("%s is not a container (the containers are %s); make it one with `votefs container create`",
		path, strings.Join(paths, ", "))
}

func (o *Operator) member(name string) (membership.Member, error) {
	m, err := o.members.Member(name)
	return m, admin.ErrNotFound.Wrap(err)
}

// awaitWritable returns a container's status once it is writable, or once no
// takeover can be what stands in the way.
func (o *Operator) awaitWritable(ctx context.Context, id string) replica.Status {
	deadline := time.Now().Add(takeoverTimeout)
	for {
		status := o.host.Container(id).Status(ctx, "")
		if status.Writable || !electable(status) || time.Now().After(deadline) || !wake.Sleep(ctx, pollInterval) {
			return status
		}
	}
}
