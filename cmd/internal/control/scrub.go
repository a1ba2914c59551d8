package control

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"votefs/cmd/internal/admin"
	"votefs/fs/fsck"
	"votefs/fs/posix"
	"votefs/fs/snapshot"
	"votefs/membership"
	"votefs/replica/scrub"
	"votefs/store/base/span"
	"votefs/store/base/wake"
)

const (
	// busyWait lets a scrub that has just been interrupted end.
	busyWait = 5 * time.Second
	// backgroundRest keeps a background scrub to a tenth of the time.
	backgroundRest = 9
)

// Scrubs runs a node's scrubs: one for a command, and one in the background.
type Scrubs struct {
	operator *Operator
	log      *slog.Logger
	running  chan struct{}

	progress atomic.Value // an admin.ScrubProgress
}

// NewScrubs returns a Scrubs that logs what it finds.
func NewScrubs(o *Operator, log *slog.Logger) *Scrubs {
	return &Scrubs{operator: o, log: log, running: make(chan struct{}, 1)}
}

// Progress says how far Run has come.
func (s *Scrubs) Progress(context.Context, admin.None) (admin.ScrubProgress, error) {
	progress, _ := s.progress.Load().(admin.ScrubProgress)
	return progress, nil
}

// Run scrubs every copy of all that is at or below path.
func (s *Scrubs) Run(ctx context.Context, path string) (result admin.ScrubResult, err error) {
	select {
	case s.running <- struct{}{}:
		defer func() { <-s.running }()
	case <-time.After(busyWait):
		return result, admin.ErrBusy.Errorf("this node is running another `votefs scrub`; wait for that one, or interrupt it")
	}
	defer s.progress.Store(admin.ScrubProgress{})
	var jobs []*scrubJob
	if _, err := s.operator.ContainerAt(path); err != nil {
		c, key, err := s.operator.lookUp(ctx, path)
		if err != nil {
			return result, err
		}
		j := s.newJob(ctx, c, false)
		j.result.Path = path
		j.top, _ = fsck.Subject(key)
		jobs = append(jobs, j)
	}
	for _, c := range s.operator.Containers() {
		if c.Ready && strings.HasPrefix(c.Path+"/", strings.TrimSuffix(path, "/")+"/") {
			jobs = append(jobs, s.newJob(ctx, c, false))
		}
	}
	for _, j := range jobs {
		j.run(ctx, &ScrubCursor{}, func() {})
		if ctx.Err() != nil {
			return result, ctx.Err()
		}
		result.Containers = append(result.Containers, j.result)
	}
	return result, nil
}

// ScrubCursor is where a scrub of a container has got to.
type ScrubCursor struct {
	Key      []byte `json:"key,omitempty"`
	Doubtful bool   `json:"doubtful,omitempty"`
}

// Background slowly scrubs this node's store of a container, from place on, and calls moved whenever it has
// updated that. The first representative that answers also checks the structure.
func (s *Scrubs) Background(ctx context.Context, c membership.ContainerRecord, place *ScrubCursor, moved func()) {
	if c.Ready && s.operator.host.Container(c.ID).Represented() {
		s.newJob(ctx, c, true).run(ctx, place, moved)
	}
}

// A scrubJob is the scrub of one container, or of what lies below one of its inodes.
type scrubJob struct {
	*Scrubs
	findings
	container  membership.ContainerRecord
	top        uint64 // 0 for the whole
	background bool
	pause      func() error
	stage      string
	staged     uint64 // records read in this stage

	copies    *scrub.Pass
	structure *fsck.Checker
	restored  []string // keys that mounts may have cached as they were
}

func (s *Scrubs) newJob(ctx context.Context, c membership.ContainerRecord, background bool) *scrubJob {
	j := &scrubJob{Scrubs: s, findings: newFindings(c.Path), container: c, background: background, pause: wake.Pace(ctx, 0)}
	name := "scrub"
	if background {
		name, j.pause = "background-scrub", wake.Pace(ctx, backgroundRest)
	}
	j.structure = fsck.New(s.operator.Sessions(name), fsck.Options{
		Owner: posix.ProcessOwner(),
		Node:  j.self(), Container: c.Number, Pause: j.pause, Found: j.addFault,
		Safe: func() bool { return !j.copies.Unverified },
		Checked: func(records uint64) {
			if j.top == 0 {
				j.advance(records)
			}
		},
	})
	return j
}

func (j *scrubJob) self() string { return j.operator.members.Self().Name }

func (j *scrubJob) enter(stage string) {
	j.stage, j.staged = stage, 0
	j.advance(0)
}

func (j *scrubJob) advance(records uint64) {
	j.staged += records
	if !j.background {
		r := &j.result
		found := r.Repaired + r.Lost + r.Unrepaired
		j.progress.Store(admin.ScrubProgress{Path: r.Path, Stage: j.stage, Records: j.staged, Bytes: r.Bytes, Found: found})
	}
}

func (j *scrubJob) run(ctx context.Context, place *ScrubCursor, moved func()) {
	var err error
	j.copies, err = j.operator.host.Container(j.container.ID).NewScrub(ctx, scrub.Options{
		Background: j.background, Pause: j.pause,
		Found: func(d scrub.Damage) {
			j.addDamage(d)
			if d.Kind == scrub.LostRecord && len(j.restored) < maxFindings {
				j.restored = append(j.restored, d.Key)
			}
		},
		Checked: func(records, bytes uint64) {
			j.result.Records, j.result.Bytes = j.result.Records+records, j.result.Bytes+bytes
			j.advance(records)
		},
	})
	if err != nil {
		j.result.Unchecked = append(j.result.Unchecked, admin.Unchecked{Reason: err.Error()})
		return
	}
	if j.top != 0 {
		err = j.checkBelow(ctx)
	} else {
		err = j.checkAll(ctx, place, moved)
	}
	if err != nil {
		j.result.Unchecked = append(j.result.Unchecked, admin.Unchecked{Reason: "the tree could not be checked to its end: " + err.Error()})
	}
	j.addUnchecked(j.copies)
	if len(j.restored) > 0 {
		_ = j.structure.Refresh(ctx, j.restored) // without a quorum, mounts lose their caches anyway
	}
	j.enter("naming files")
	j.name(ctx, j.structure, j.container.Path)
	j.logAll(j.log.With("container", j.container.Path))
}

func (j *scrubJob) checkAll(ctx context.Context, place *ScrubCursor, moved func()) error {
	keys := scrub.Everything
	j.copies.Unverified = place.Doubtful
	if len(place.Key) > 0 {
		keys.Lo = string(place.Key)
	}
	j.enter("verifying the stores' files")
	if err := j.copies.Tables(ctx); err != nil {
		return err
	}
	j.enter("verifying copies")
	for !keys.Empty() {
		next, err := j.copies.Page(ctx, keys)
		if err != nil {
			return err
		}
		keys.Lo, *place = next, ScrubCursor{[]byte(next), j.copies.Unverified}
		moved()
	}
	j.enter("accounting for payloads")
	if err := j.copies.Audit(ctx); err != nil {
		return err
	}
	if nodes := j.copies.Nodes(); len(nodes) == 0 || j.background && nodes[0] != j.self() {
		return nil
	}
	j.enter("checking the tree")
	if err := j.structure.CheckAll(ctx); err != nil {
		return err
	}
	j.enter("checking the snapshots")
	if err := j.structure.CheckSnapshots(ctx); err != nil || j.operator.members.Level() == membership.FirstLevel {
		return err
	}
	return j.operator.inContainer(ctx, j.container, func(ctx context.Context, c *snapshot.Container) error {
		wrong, err := c.Recount(ctx, j.pause)
		if wrong.GetBytes() != 0 || wrong.GetFiles() != 0 {
			detail := fmt.Sprintf("the use of the quota was out by %d bytes and %d files; it has been corrected", -wrong.Bytes, -wrong.Files)
			j.add(admin.Finding{Kind: "quota-count", Detail: detail}, err == nil, false)
		}
		return err
	})
}

func (j *scrubJob) checkBelow(ctx context.Context) error {
	j.enter("verifying copies")
	return j.structure.CheckBelow(ctx, j.top, func(keys span.Range) (err error) {
		for !keys.Empty() && err == nil {
			keys.Lo, err = j.copies.Page(ctx, keys)
		}
		return err
	})
}
