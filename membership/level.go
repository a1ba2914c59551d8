// Invariant: a cluster's level never falls, and rises only once every member has pledged itself to the new one, on disk,
// in a form that an older release refuses to start on. So no data directory that an older release opens has held
// anything of the new level, whenever its node hears of the raise.
//
// A pledge is for one version of the catalog, and the raise commits only as that version's successor. Any other
// successor, such as a join's, thus both stops the raise and ends the pledges.

package membership

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// A level names all that the nodes of a cluster may store and say. Its number is that of the oldest protocol version
// that they accept, and the format of the catalog.
const (
	// FirstLevel is that of the first release, which knows no other.
	FirstLevel = 1
	// NewestLevel is the newest that this release knows. New clusters start at it.
	NewestLevel = ProtocolVersion

	// firstRelease names the one release that cannot be asked for its name.
	firstRelease = "0.1.0"
)

var errCatalogChanged = errors.New("the cluster's nodes, containers or segments changed meanwhile, so its level stays; run `votefs upgrade finish` again")

func (c *catalog) level() int { return max(c.Format, FirstLevel) }

// Level is the cluster's level, as far as this node has heard.
func (a *Agent) Level() int { return a.catalog.Load().level() }

// NewestLevelOf returns the newest level that a node knew when it was last connected, or 0 if it never was.
func (a *Agent) NewestLevelOf(name string) int {
	if name == a.Self().Name {
		return int(a.identity.versions.newest)
	}
	a.connector.mu.Lock()
	defer a.connector.mu.Unlock()
	return int(a.connector.newest[name])
}

// levelRose ends the connections that the new level would have refused. Only a node that runs on an old backup has any.
func (a *Agent) levelRose(c *catalog) {
	a.log.Info("the upgrade is finished", "cluster_level", c.level())
	for _, m := range c.Members {
		if newest := a.NewestLevelOf(m.Name); 0 < newest && newest < c.level() {
			a.hangUp(m)
		}
	}
}

// Release is what one node runs. Name and NewestLevel are zero if the node does not answer.
type Release struct {
	Node        string `json:"-"`
	Name        string `json:"release"`
	NewestLevel int    `json:"newest_level"`
}

func (a *Agent) handleRelease(context.Context, []byte) ([]byte, error) {
	return json.Marshal(Release{Name: a.config.Release, NewestLevel: int(a.identity.versions.newest)})
}

// Releases asks every member what it runs, and needs no quorum.
func (a *Agent) Releases(ctx context.Context) []Release {
	members := a.Members()
	releases := make([]Release, len(members))
	for i, answer := range a.askAll(ctx, members, releaseMethod, a.handleRelease, nil) {
		switch {
		case status.Code(answer.err) == codes.Unimplemented:
			releases[i] = Release{Name: firstRelease, NewestLevel: FirstLevel}
		case answer.err == nil:
			_ = json.Unmarshal(answer.reply, &releases[i]) // nonsense is no answer
		}
		releases[i].Node = members[i].Name
	}
	return releases
}

type answer struct {
	reply []byte
	err   error
}

// askAll calls a method on all members at once. handle is this node's own handler of it.
func (a *Agent) askAll(ctx context.Context, members []Member, method string, handle func(context.Context, []byte) ([]byte, error), request []byte) []answer {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	answers := make([]answer, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		asking.Go(func() {
			if m.Key.Equal(a.identity.public) {
				answers[i].reply, answers[i].err = handle(ctx, request)
			} else {
				answers[i].reply, answers[i].err = a.call(ctx, m.Name, method, request)
			}
		})
	}
	asking.Wait()
	return answers
}

// UnreadyError names the members that keep the level from rising.
type UnreadyError struct{ Older, Absent []string }

func (e UnreadyError) Error() string {
	return fmt.Sprintf("some nodes run an older release (%s) or do not answer (%s)", strings.Join(e.Older, ", "), strings.Join(e.Absent, ", "))
}

// Unready returns what stands in the way of this release's newest level, and whether anything does.
func Unready(releases []Release) (e UnreadyError, some bool) {
	for _, r := range releases {
		if r.NewestLevel == 0 {
			e.Absent = append(e.Absent, r.Node)
		} else if r.NewestLevel < NewestLevel {
			e.Older = append(e.Older, r.Node)
		}
	}
	return e, len(e.Older)+len(e.Absent) > 0
}

// RaiseLevel brings the cluster to NewestLevel, unless it is there already. It needs every member, and returns an
// UnreadyError otherwise.
func (a *Agent) RaiseLevel(ctx context.Context) error {
	if a.Level() >= NewestLevel {
		return nil
	}
	if unready, some := Unready(a.Releases(ctx)); some {
		return unready
	}
	// Pledges cannot be ended without a quorum, so none is asked for until one has answered, with the latest catalog.
	if err := a.amend(ctx, "the new level", func(c *catalog) (*catalog, error) { return c, nil }); err != nil {
		return err
	}
	from := a.catalog.Load()
	if from.level() >= NewestLevel {
		return nil
	}
	err := a.collectPledges(ctx, from)
	if err == nil {
		err = a.succeed(ctx, from, NewestLevel)
	}
	if err != nil {
		// This ends the pledges, and settles a commit whose outcome is unknown.
		if unsettled := a.succeed(context.WithoutCancel(ctx), from, from.level()); unsettled != nil {
			return fmt.Errorf("the upgrade was interrupted, and the older release may no longer start, so run `votefs upgrade finish` again: %w", unsettled)
		}
	}
	switch {
	case a.Level() >= NewestLevel:
		return nil
	case err != nil:
		return err
	}
	return errCatalogChanged
}

// succeed gives from a successor at a level, unless it has one already.
func (a *Agent) succeed(ctx context.Context, from *catalog, level int) error {
	return a.amend(ctx, "the new level", func(c *catalog) (*catalog, error) {
		if c.Version != from.Version {
			return c, nil
		}
		next := c.successor()
		next.Format = level
		return next, nil
	})
}

type pledgeRequest struct {
	Level   int             `json:"level"`
	Catalog json.RawMessage `json:"catalog"`
}

func (a *Agent) collectPledges(ctx context.Context, from *catalog) error {
	request, err := json.Marshal(pledgeRequest{Level: NewestLevel, Catalog: from.encode()})
	if err != nil {
		return err
	}
	var unready UnreadyError
	for i, answer := range a.askAll(ctx, from.Members, pledgeMethod, a.handlePledge, request) {
		switch name := from.Members[i].Name; status.Code(answer.err) {
		case codes.OK:
		case codes.Unimplemented:
			unready.Older = append(unready.Older, name)
		case codes.Aborted:
			return errCatalogChanged
		case codes.FailedPrecondition:
			return fmt.Errorf("node %s cannot record the new level (%s); see to its data directory, and run `votefs upgrade finish` again", name, status.Convert(answer.err).Message())
		default:
			unready.Absent = append(unready.Absent, name)
		}
	}
	if len(unready.Older)+len(unready.Absent) > 0 {
		return unready
	}
	return nil
}

// handlePledge refuses a level that it does not know with the code that the first release gives for the whole method.
func (a *Agent) handlePledge(_ context.Context, encoded []byte) ([]byte, error) {
	var request pledgeRequest
	if err := json.Unmarshal(encoded, &request); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if request.Level > int(a.identity.versions.newest) {
		return nil, status.Errorf(codes.Unimplemented, "this node does not know level %d", request.Level)
	}
	from, err := decodeCatalog(request.Catalog)
	if err == nil {
		err = a.catalog.adopt(from)
	}
	if err == nil {
		err = a.catalog.pledge(from.Version, request.Level)
	}
	switch {
	case errors.Is(err, errCatalogChanged):
		return nil, status.Error(codes.Aborted, err.Error())
	case err != nil:
		return nil, status.Error(codes.FailedPrecondition, err.Error())
	}
	return nil, nil
}

// pledge keeps every release that does not know a level out of the data directory, for as long as the catalog has this version.
func (l *localCatalog) pledge(version uint64, level int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.Load()
	if c.Version != version {
		return errCatalogChanged
	}
	return l.saveLocked(c, max(l.pledged, level))
}
