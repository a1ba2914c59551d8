package control

import (
	"context"
	"errors"
	"maps"
	"math"
	"regexp"
	"slices"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/cmd/internal/layout"
	"votefs/cmd/internal/value"
	"votefs/fs/posix"
	"votefs/fs/snapshot"
	"votefs/fs/vfs"
	"votefs/membership"
	"votefs/replica/session"
	"votefs/store/base/span"
	"votefs/store/base/wake"
	"votefs/store/record"
)

var validVolumeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,254}$`)

func checkVolumeName(name string) error {
	if !validVolumeName.MatchString(name) {
		return admin.ErrInvalid.Errorf("%.300q cannot name a volume; use up to 255 letters, digits, dots, dashes and underscores, starting with a letter or digit", name)
	}
	return nil
}

func volumePath(name string) string { return admin.VolumesDir + "/" + name }

func errNoVolume(name string) error {
	return admin.ErrNotFound.Errorf("there is no volume %.300q; `votefs volume list` shows those that there are", name)
}

// Volumes keeps the volumes for Docker and Kubernetes. Each step can be repeated, and from any node.
type Volumes struct {
	o    *Operator
	boot string
}

// NewVolumes takes what tells this run of the machine from others.
func NewVolumes(o *Operator, boot string) Volumes { return Volumes{o, boot} }

// parseOptions lays the options over the rules of the root container. Its quota is nil if they have none.
func (vs Volumes) parseOptions(ctx context.Context, r admin.VolumeRequest) (rules *record.Rules, quota *admin.QuotaChange, err error) {
	options, limits := maps.Clone(r.Options), admin.QuotaChange{Path: volumePath(r.Name)}
	for _, limit := range []struct {
		option string
		parse  func(string) (uint64, error)
		into   **int64
	}{{"size", value.Size, &limits.Bytes}, {"max-files", value.Count, &limits.Files}} {
		if text, given := options[limit.option]; given {
			n, err := limit.parse(text)
			if err != nil || n > math.MaxInt64/2 {
				return nil, nil, admin.ErrInvalid.Errorf("the option %s cannot be %.100q; write it like size=10G or max-files=100000", limit.option, text)
			}
			*limit.into, quota = new(int64(n)), &limits
			delete(options, limit.option)
		}
	}
	if _, given := options["votes"]; !given {
		if rules, err = vs.o.Rules(ctx, "/"); err != nil {
			return nil, nil, err
		}
	}
	if rules, err = layout.ParseOptions(options, rules, "size", "max-files"); err != nil {
		return nil, nil, admin.ErrInvalid.Wrap(err)
	}
	return rules, quota, vs.o.fillSegments(rules)
}

// Create makes a volume, or returns the one of that name. A request with options or a source must match it.
func (vs Volumes) Create(ctx context.Context, r admin.VolumeRequest) (v admin.Volume, err error) {
	if err := checkVolumeName(r.Name); err != nil {
		return v, err
	} else if vs.o.members.Level() == membership.FirstLevel {
		return v, errFirstLevel
	}
	rules, _, err := vs.parseOptions(ctx, r)
	if err != nil {
		return v, err
	}
	lacks := vs.absent(ctx, r, rules)
	err = vs.o.inRegistry(ctx, func(reg registry) (err error) {
		switch v, err = reg.volume(r.Name); {
		case err != nil:
		case v.State == "":
			v = admin.Volume{Name: r.Name, State: admin.VolumeMaking, Created: time.Now().UTC().Truncate(time.Second), Options: r.Options, Source: r.Source, Lacks: lacks}
			reg.save(v)
		case v.State == admin.VolumeRemoving:
			return admin.ErrBusy.Errorf("the volume %s is being removed; `votefs volume remove %[1]s` finishes that", r.Name)
		case (len(r.Options) > 0 || r.Source != "") && (!maps.Equal(r.Options, v.Options) || r.Source != v.Source):
			return admin.ErrExists.Errorf("the volume %s exists, and was made otherwise; choose another name, or change it with `votefs container set %s`", r.Name, volumePath(r.Name))
		}
		return err
	})
	if err != nil || v.State != admin.VolumeMaking {
		return v, err
	}
	if err := vs.makeContainer(ctx, v); err != nil {
		if _, missing := vs.o.ContainerAt(volumePath(v.Name)); missing != nil { // so the name is free for other options
			_, _ = vs.advance(ctx, v.Name, admin.VolumeMaking, "")
		}
		return v, err
	}
	if v.Source != "" {
		return vs.advance(ctx, v.Name, admin.VolumeMaking, admin.VolumeFilling)
	}
	return vs.advance(ctx, v.Name, admin.VolumeMaking, admin.VolumeReady)
}

func (vs Volumes) makeContainer(ctx context.Context, v admin.Volume) error {
	rules, quota, err := vs.parseOptions(ctx, admin.VolumeRequest{Name: v.Name, Options: v.Options})
	if err == nil {
		rules, err = without(rules, v.Lacks)
	}
	if err != nil {
		return err
	}
	at := volumePath(v.Name)
	if err := vs.o.inTree(ctx, takeoverTimeout, func(ctx context.Context, open posix.Sessions) error {
		return vfs.EnsureDir(ctx, open, admin.VolumesDir)
	}); err != nil {
		return err
	}
	// Another node that is making the same container can trip this one up, but not for long.
	for began := time.Now(); ; {
		_, err = vs.o.CreateContainer(ctx, admin.RulesRequest{Path: at, Rules: rules})
		if !errors.Is(err, admin.ErrUnfinished) || time.Since(began) > takeoverTimeout || !wake.Sleep(ctx, pollInterval) {
			break
		}
	}
	if err != nil && !errors.Is(err, admin.ErrExists) {
		return err
	} else if quota == nil {
		return nil
	}
	_, err = vs.o.SetQuota(ctx, *quota)
	return err
}

// advance moves a volume from one state to the next, unless another node has. The empty state forgets it.
func (vs Volumes) advance(ctx context.Context, name, from, to string) (v admin.Volume, err error) {
	err = vs.o.inRegistry(ctx, func(reg registry) (err error) {
		switch v, err = reg.volume(name); {
		case err != nil:
		case v.State == from && to == "":
			reg.Clear(span.Key(volumeSpace + name))
			reg.Clear(span.Key(lackingSpace + name))
		case v.State == from:
			v.State = to
			reg.save(v)
		case to != "" && (v.State == "" || v.State == admin.VolumeRemoving):
			return admin.ErrBusy.Errorf("the volume %s was removed while it was being made", name)
		}
		return err
	})
	return v, err
}

// MarkFilled lets a volume that has a source be used.
func (vs Volumes) MarkFilled(ctx context.Context, name string) (admin.None, error) {
	_, err := vs.advance(ctx, name, admin.VolumeFilling, admin.VolumeReady)
	return admin.None{}, err
}

// Remove refuses a volume that is in use, or of which Kubernetes has snapshots.
func (vs Volumes) Remove(ctx context.Context, r admin.VolumeRemoval) (outcome admin.Outcome, err error) {
	if checkVolumeName(r.Name) != nil {
		return outcome, errNoVolume(r.Name)
	}
	at := volumePath(r.Name)
	if err := vs.o.checkInnermost(at); err != nil {
		return outcome, err
	}
	if err := vs.o.inRegistry(ctx, func(reg registry) error { return vs.condemn(reg, r) }); err != nil {
		return outcome, err
	}
	if _, missing := vs.o.ContainerAt(at); missing == nil {
		if _, err := vs.o.removeContainer(ctx, at, discardContents); err != nil && !errors.Is(err, admin.ErrNotFound) {
			return outcome, err
		}
	}
	_, err = vs.advance(ctx, r.Name, admin.VolumeRemoving, "")
	outcome.Did("The volume %s is removed, with all that was in it.", r.Name)
	return outcome, err
}

func (vs Volumes) condemn(reg registry, r admin.VolumeRemoval) error {
	v, err := reg.volume(r.Name)
	if err != nil {
		return err
	} else if v.State == "" {
		return errNoVolume(r.Name)
	}
	self := vs.o.members.Self().Name
	for _, u := range reg.uses(r.Name + separator) {
		if over := u.node == self && u.boot != vs.boot; !over && !r.Force {
			return admin.ErrBusy.Errorf("the volume %s is in use on %s; stop what uses it there or, if that is gone, run `votefs volume remove --force %[1]s`", r.Name, u.node)
		}
	}
	snapshots, err := reg.snapshots()
	for _, s := range snapshots {
		if s.Volume == r.Name && !r.Force {
			return admin.ErrNotEmpty.Errorf("the volume %s holds the snapshot %s; delete that first", r.Name, s.Name)
		} else if s.Volume == r.Name {
			reg.Clear(span.Key(snapshotSpace + s.Name))
		}
	}
	reg.Clear(span.Range{Lo: useSpace + r.Name + separator, Hi: useSpace + r.Name + "\x01"})
	v.State = admin.VolumeRemoving
	reg.save(v)
	return err
}

// List needs only a read quorum of the root container.
func (vs Volumes) List(ctx context.Context, _ admin.None) (list admin.VolumeList, err error) {
	err = vs.o.inRegistry(ctx, func(reg registry) (err error) {
		if list.Volumes, err = reg.volumes(); err == nil {
			list.Snapshots, err = reg.snapshots()
		}
		return err
	})
	return list, err
}

// Use outlasts a restart of this node, though not one of its machine.
func (vs Volumes) Use(ctx context.Context, r admin.VolumeUse) (admin.None, error) {
	u := use{r.Name, vs.o.members.Self().Name, r.User, vs.boot}
	if checkVolumeName(r.Name) != nil {
		return admin.None{}, errNoVolume(r.Name)
	} else if len(u.key()) > record.MaxKeyBytes {
		return admin.None{}, admin.ErrInvalid.Errorf("the name of the volume's user is too long")
	}
	return admin.None{}, vs.o.inRegistry(ctx, func(reg registry) error {
		v, err := reg.volume(r.Name)
		switch {
		case err != nil:
		case r.Ended:
			reg.Clear(span.Key(u.key()))
		case v.State == "":
			return errNoVolume(r.Name)
		case v.State != admin.VolumeReady:
			return admin.ErrUnfinished.Errorf("the volume %s is not ready, but %s; create or remove it again to finish that", r.Name, v.State)
		default:
			reg.Put(u.key(), session.Entry{Value: []byte(u.boot)})
		}
		return err
	})
}

// NameSnapshot is admin.NameVolumeSnapshot.
func (vs Volumes) NameSnapshot(ctx context.Context, r admin.VolumeSnapshot) (named admin.VolumeSnapshot, err error) {
	if err := snapshot.CheckName(r.Name); err != nil {
		return named, admin.ErrInvalid.Wrap(err)
	}
	err = vs.o.inRegistry(ctx, func(reg registry) error {
		if r.Volume == "" {
			reg.Clear(span.Key(snapshotSpace + r.Name))
			return nil
		} else if checkVolumeName(r.Volume) != nil {
			return errNoVolume(r.Volume)
		}
		v, err := reg.volume(r.Volume)
		all, unreadable := reg.snapshots()
		i := slices.IndexFunc(all, func(s admin.VolumeSnapshot) bool { return s.Name == r.Name })
		switch {
		case i >= 0 && all[i].Volume != r.Volume:
			return admin.ErrExists.Errorf("the volume %s has a snapshot called %s; choose another name", all[i].Volume, r.Name)
		case i >= 0:
			named = all[i]
		case v.State != admin.VolumeReady:
			return errNoVolume(r.Volume)
		default:
			named = admin.VolumeSnapshot{Name: r.Name, Volume: r.Volume, Created: time.Now().UTC()}
			reg.put(snapshotSpace+r.Name, named)
		}
		return errors.Join(err, unreadable)
	})
	return named, err
}
