package coordinator

// The sessions, and the breaking of their locks (weighted voting 4.5). Two invariants hold across takeovers, since
// each session has a record in the map:
//   - The record commits in the same batch as the session's transactions, so each of those applies exactly once.
//   - A lock is taken from a session only after its lease has run out, and its record has committed as broken.

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"votefs/replica/wire"
	"votefs/store/base/span"
	"votefs/store/record"
)

const (
	// reclaimTime is how long a new coordinator gives live sessions to reclaim their locks.
	reclaimTime = 500 * time.Millisecond
	// The sessions that are writing share maxAwaitingBytes of this node's memory for what has yet to commit. Any other
	// may ship firstWindow, and learns its share with its first commit.
	maxAwaitingBytes = 32 << 20
	firstWindow      = 4 << 20
)

// recordKeys are the keys of the sessions' records, each followed by a session's name.
var recordKeys = span.Range{Lo: "\x01s", Hi: "\x01t"}

var (
	errStale    = errors.New("the session has since opened another stream, or has a successor")
	errDetached = errors.New("the coordinator has closed the session's stream")
)

// sessionRecord is a wire.SessionRecord that can be copied and compared.
type sessionRecord struct {
	instance, generation, lockTerm, seq uint64
	broken                              bool
}

// sessionState is what the coordinator knows of one session.
type sessionState struct {
	name      string
	ordered   sessionRecord // as it will be when everything submitted has committed
	committed sessionRecord
	intact    uint64         // if it is broken, a version up to which it had its locks
	awaiting  int            // how many of its shipments have yet to commit
	attempt   uint64         // of the last Hello
	stream    *sessionStream // nil while it has none that has been welcomed

	locks holder
	until time.Duration // its locks may not be taken from it before then
	heard time.Duration
}

// sessionStream is one stream of a session.
type sessionStream struct {
	out     *wire.Outbox
	close   context.CancelCauseFunc
	rules   *record.Rules // the last that it was told
	account *wire.Account // likewise
}

// sessionTable is every session that has a record, and their locks. It reads the log, and writes through the queue.
// Coordinator.mu guards it.
type sessionTable struct {
	ctx       context.Context // ends with the epoch
	mu        sync.Locker     // that mutex, for the timer to take
	node      wire.LocalNode
	log       *commitLog
	queue     *jobQueue
	freeBytes func() uint64

	byName  map[string]*sessionState
	account *wire.Account // as committed, or nil without a quota
	writers int           // how many sessions have shipments that await their commit
	locks   lockTable
	timer   *time.Timer // schedules the locks again, when a holder's lease runs out
	timerAt time.Duration
}

func (t *sessionTable) add(name string) *sessionState {
	s := &sessionState{name: name}
	s.locks.contest = func() bool { return t.contest(s) }
	s.locks.send = func(frame *wire.Frame) { t.send(s, s.stream, frame) }
	t.byName[name], t.locks.holders = s, append(t.locks.holders, &s.locks)
	return s
}

// load takes the records from the map. Each session that is not broken is taken to hold every lock, until it says
// which it does hold or is broken. The last coordinator's leases may run until leasesEnd.
func (t *sessionTable) load(entries []*record.Entry, leasesEnd time.Duration) error {
	now, all := t.node.Now(), []*wire.Range{wire.NewRange(wire.SessionKeys)}
	for _, e := range entries {
		var r wire.SessionRecord
		if err := proto.Unmarshal(e.Value, &r); err != nil {
			return fmt.Errorf("reading the record of session %q: %w", e.Key, err)
		}
		s := t.add(e.Key[len(recordKeys.Lo):])
		s.ordered = sessionRecord{r.Instance, r.Generation, r.LockTerm, r.Seq, r.Broken}
		s.committed, s.intact = s.ordered, r.Intact
		s.until, s.heard = max(leasesEnd, now+reclaimTime), now
		if !r.Broken {
			s.locks.reclaim(all, all)
		}
	}
	return nil
}

// submit queues txns together with the session's record, and runs done once they have committed.
func (t *sessionTable) submit(s *sessionState, txns []*wire.Txn, done func()) {
	r := s.ordered
	put := putting(recordKeys.Lo+s.name, &wire.SessionRecord{
		Instance: r.instance, Generation: r.generation, LockTerm: r.lockTerm, Seq: r.seq, Broken: r.broken, Intact: s.intact,
	})
	t.queue.submit(&job{origin: nodeOf(s.name), txns: append(slices.Clip(txns), put), done: func() {
		s.committed = r
		done()
	}})
}

func nodeOf(session string) string {
	node, _, _ := strings.Cut(session, "/")
	return node
}

// greet welcomes a session once all that it sent before has committed, so that the welcome tells it
// exactly which transactions to send again. The context is the stream's.
func (t *sessionTable) greet(ctx context.Context, hello *wire.Hello, stream *sessionStream) (*sessionState, error) {
	id := hello.Session
	s := t.byName[id.Name]
	if s == nil {
		s = t.add(id.Name)
	}
	switch r := &s.ordered; {
	case id.Instance > r.instance:
		*r = sessionRecord{instance: id.Instance, generation: id.Generation}
	case id.Instance < r.instance || id.Generation < r.generation || hello.Attempt <= s.attempt:
		return nil, errStale
	case id.Generation > r.generation:
		r.generation, r.broken = id.Generation, false
	}
	t.detach(s)
	s.attempt = hello.Attempt
	t.hear(s, t.node.Now()+reclaimTime)
	t.submit(s, nil, func() {
		r := s.committed
		if s.attempt != hello.Attempt || s.ordered != r || ctx.Err() != nil {
			stream.close(errStale)
			return
		}
		if !r.broken {
			s.stream = stream
			s.locks.reclaim(hello.Read, hello.Write)
			t.hear(s, t.node.Now()+reclaimTime)
		}
		t.send(s, stream, &wire.Frame{Welcome: &wire.Welcome{Broken: r.broken, Intact: s.intact, LockTerm: r.lockTerm, Resupply: t.log.lacksPayloads}})
		t.schedule()
	})
	return s, nil
}

// hear notes that a session has spoken, and keeps its locks for it until then at least.
func (t *sessionTable) hear(s *sessionState, until time.Duration) {
	s.heard, s.until = t.node.Now(), max(s.until, until)
}

// attached reports whether what comes from a session is to be believed. After a long silence it is not, since it
// may have lain in the network all that time.
func (t *sessionTable) attached(s *sessionState) bool {
	return s != nil && s.stream != nil && !s.ordered.broken && t.node.Now() <= s.heard+wire.StreamSilence
}

// detach closes a session's stream and forgets its requests. It keeps its locks.
func (t *sessionTable) detach(s *sessionState) {
	if s.stream != nil {
		s.stream.close(errDetached)
		s.stream = nil
	}
	t.locks.withdraw(&s.locks)
}

// send queues a frame for a session, along with the commit point.
func (t *sessionTable) send(s *sessionState, stream *sessionStream, frame *wire.Frame) {
	point := t.log.point
	frame.Progress = &wire.Progress{Version: point.Version, Seq: s.committed.seq, FreeBytes: t.freeBytes(), Window: firstWindow}
	if s.awaiting > 0 {
		frame.Progress.Window = uint64(maxAwaitingBytes / t.writers)
	}
	if stream.rules != point.Rules {
		stream.rules, frame.Progress.Point = point.Rules, point
	}
	if stream.account != t.account {
		stream.account, frame.Progress.Account, frame.Progress.Sessions = t.account, t.account, t.streaming()
	}
	stream.out.Put(frame)
}

// sendProgress tells every session the commit point.
func (t *sessionTable) sendProgress() {
	for _, s := range t.byName {
		if s.stream != nil {
			t.send(s, s.stream, &wire.Frame{})
		}
	}
}

// handle takes a frame from a session that is attached.
func (t *sessionTable) handle(s *sessionState, frame *wire.Frame) error {
	switch stream := s.stream; {
	case frame.Ship != nil:
		return t.accept(s, frame.Ship.Txns)
	case frame.Acquire != nil:
		t.locks.acquire(&s.locks, frame.Acquire)
	case frame.Release != nil:
		t.locks.release(&s.locks, frame.Release)
	case frame.Bye:
		t.markBroken(s, true, func() { stream.close(errDetached) })
	default:
		return wire.ErrUnexpected
	}
	t.schedule()
	return nil
}

// accept submits transactions, if all are in order and under the session's write locks.
func (t *sessionTable) accept(s *sessionState, txns []*wire.Txn) error {
	seq, stream := s.ordered.seq, s.stream
	for _, txn := range txns {
		unlocked := slices.ContainsFunc(txn.Clears, func(r *wire.Range) bool { return !s.locks.write.Covers(r.Keys()) }) ||
			slices.ContainsFunc(txn.Puts, func(e *record.Entry) bool { return !s.locks.write.Covers(span.Key(e.Key)) })
		if unlocked || txn.Seq <= seq {
			err := fmt.Errorf("transaction %d is out of order, or writes keys that are not locked", txn.Seq)
			t.node.Log.Error("refusing a transaction", "session", s.name, "error", err)
			return err
		}
		seq = txn.Seq
	}
	s.ordered.seq = seq
	t.noteAwaiting(s, 1)
	t.submit(s, txns, func() {
		t.noteAwaiting(s, -1)
		if s.stream == stream {
			t.send(s, stream, &wire.Frame{})
		}
	})
	return nil
}

func (t *sessionTable) noteAwaiting(s *sessionState, delta int) {
	t.writers += min(s.awaiting+delta, 1) - min(s.awaiting, 1)
	s.awaiting += delta
}

// schedule runs the lock table, for as long as the epoch lasts.
func (t *sessionTable) schedule() {
	if t.ctx.Err() == nil {
		t.locks.schedule()
	}
}

// contest is called when another session awaits the locks of s, and reports whether s can be asked for them. If
// its lease has run out it is broken instead.
func (t *sessionTable) contest(s *sessionState) bool {
	if s.ordered.broken {
		return false // its locks are about to be freed
	}
	left := s.until - t.node.Now()
	if left < 0 {
		t.node.Log.Info("taking the locks of a silent session", "session", s.name)
		t.detach(s)
		t.markBroken(s, false, func() {})
		return false
	}
	t.scheduleIn(left + time.Millisecond)
	return s.stream != nil
}

// scheduleIn has the waiting requests scheduled again within d.
func (t *sessionTable) scheduleIn(d time.Duration) {
	at := t.node.Now() + d
	if t.timer != nil {
		if t.timerAt <= at {
			return
		}
		t.timer.Stop()
	}
	t.timerAt = at
	t.timer = time.AfterFunc(d, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.timer = nil
		t.schedule()
	})
}

// markBroken marks a session broken and, only once that has committed, frees its locks. If forfeit, its
// lock term ends as well.
func (t *sessionTable) markBroken(s *sessionState, forfeit bool, done func()) {
	first := !s.ordered.broken
	if first {
		s.intact = t.log.point.Version
	}
	s.ordered.broken = true
	if forfeit {
		s.ordered.lockTerm++
	}
	t.locks.withdraw(&s.locks) // a lock granted from now on would never be freed
	t.submit(s, nil, func() {
		if first {
			s.intact = t.log.point.Version // its own transactions may have committed meanwhile
		}
		s.locks.reclaim(nil, nil)
		done()
		t.schedule()
	})
}

// inquire reports whether the end of a lock term has committed. If mayEnd, it ends that of a session which has long
// been silent.
func (t *sessionTable) inquire(q *wire.Inquire, mayEnd bool) bool {
	s := t.byName[q.Name]
	if s == nil {
		return false
	}
	ended := func(r sessionRecord) bool {
		return r.instance > q.Instance || r.instance == q.Instance && r.lockTerm > q.LockTerm
	}
	if mayEnd && !ended(s.ordered) && t.node.Now() > max(s.heard+wire.LockTermTime, s.until) {
		t.detach(s)
		t.markBroken(s, true, func() {})
	}
	return ended(s.committed)
}
