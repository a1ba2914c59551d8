package control

// The root container records each volume, who uses it, and the names of its snapshots. One transaction decides between a use
// and a removal, so a volume is never removed under a user that has been let in.

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"strings"

	"votefs/cmd/internal/admin"
	"votefs/membership"
	"votefs/replica"
	"votefs/replica/session"
	"votefs/store/base/span"
)

// The first bytes of the keys. That of a use goes on with the volume, the node and the user, and its value is the node's boot.
const (
	volumeSpace   = "\x05v"
	lackingSpace  = "\x05l" // has an empty entry for each volume that lacks nodes
	useSpace      = "\x05u"
	snapshotSpace = "\x05s"
	separator     = "\x00"
)

// A registry is one transaction on those records.
type registry struct {
	*session.Tx
	o *Operator
}

// inRegistry returns once the transaction has committed. No lock stays with this node, which might die.
func (o *Operator) inRegistry(ctx context.Context, fn func(registry) error) error {
	ctx, cancel := context.WithTimeout(ctx, 2*takeoverTimeout)
	defer cancel()
	return o.asJob(ctx, func(name string) error {
		s := o.host.Container(replica.Root).NewSession(name, session.Options{})
		defer func() { _ = s.Close(ctx) }()
		for {
			err := s.Run(ctx, func(tx *session.Tx) error { return fn(registry{tx, o}) })
			if err == nil {
				err = s.Sync(ctx)
			}
			if err != nil && ctx.Err() != nil {
				return admin.ErrUnavailable.Errorf("the root container, which lists the volumes, has no quorum; `votefs status` says which votes are missing")
			} else if !errors.Is(err, session.ErrDiverted) {
				return err
			}
		}
	})
}

func (r registry) below(prefix string) []session.Entry {
	return r.Scan(span.Range{Lo: prefix, Hi: prefix + "\xff"}, math.MaxInt32)
}

func (r registry) put(key string, record any) {
	value, _ := json.Marshal(record) // which cannot fail on plain fields
	r.Put(key, session.Entry{Value: value})
}

func (r registry) save(v admin.Volume) {
	r.put(volumeSpace+v.Name, v)
	if len(v.Lacks) > 0 {
		r.Put(lackingSpace+v.Name, session.Entry{})
	} else {
		r.Clear(span.Key(lackingSpace + v.Name))
	}
}

// volume also finds a container that was made by hand. Its State is empty if there is none.
func (r registry) volume(name string) (v admin.Volume, err error) {
	if entry, ok := r.Get(volumeSpace + name); ok {
		err = json.Unmarshal(entry.Value, &v)
	} else if c, missing := r.o.ContainerAt(volumePath(name)); missing == nil && c.Ready {
		v.State = admin.VolumeReady
	}
	v.Name = name
	return v, err
}

// volumes returns all, in the order of their names.
func (r registry) volumes() ([]admin.Volume, error) {
	var names []string
	for _, entry := range r.below(volumeSpace) {
		names = append(names, entry.Key[len(volumeSpace):])
	}
	for _, c := range r.o.Containers() {
		if name, ok := strings.CutPrefix(c.Path, volumePath("")); ok && c.Ready && checkVolumeName(name) == nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	uses, all := r.uses(""), []admin.Volume{}
	for _, name := range slices.Compact(names) {
		v, err := r.volume(name)
		if err != nil {
			return nil, err
		}
		for _, u := range uses {
			if u.volume == name && !slices.Contains(v.UsedOn, u.node) {
				v.UsedOn = append(v.UsedOn, u.node)
			}
		}
		all = append(all, v)
	}
	return all, nil
}

type use struct{ volume, node, user, boot string }

func (u use) key() string { return useSpace + u.volume + separator + u.node + separator + u.user }

// uses returns those whose keys go on with prefix, leaving out the nodes that have been removed.
func (r registry) uses(prefix string) (found []use) {
	members := r.o.members.Members()
	for _, entry := range r.below(useSpace + prefix) {
		parts := strings.SplitN(entry.Key[len(useSpace):], separator, 3)
		if len(parts) == 3 && slices.ContainsFunc(members, func(m membership.Member) bool { return m.Name == parts[1] }) {
			found = append(found, use{parts[0], parts[1], parts[2], string(entry.Value)})
		}
	}
	return found
}

func (r registry) snapshots() (all []admin.VolumeSnapshot, err error) {
	for _, entry := range r.below(snapshotSpace) {
		var s admin.VolumeSnapshot
		if err := json.Unmarshal(entry.Value, &s); err != nil {
			return nil, err
		}
		all = append(all, s)
	}
	return all, nil
}
