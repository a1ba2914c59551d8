package sim

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// ledger is a set of books, the lock that guards them, and what its holders have seen.
type ledger struct {
	name      string
	mutex     mutex
	books     books
	barriers  bool
	dir, data uint64 // the directories of the lock and of the books

	mu       sync.Mutex // guards the rest
	sections []section
}

// A section is one holding of the lock that ended with a successful fsync. Others prove nothing: a
// program that has lost its lock may read anything, and learns of the loss only when it writes or syncs.
type section struct {
	id      int64 // rises in the order of getting the lock
	holder  string
	view    files // as it found them
	again   files // before it let go, if it only read
	changed bool
}

func (l *ledger) create(p *program) (err error) {
	if l.dir, err = p.mkdir(rootDir, l.name); err != nil {
		return err
	}
	if l.data, err = p.mkdir(l.dir, "data"); err != nil {
		return err
	}
	for name, text := range l.books.initial() {
		if err := p.writeFile(l.data, name, syscall.O_CREAT, text, false); err != nil {
			return err
		}
	}
	return l.confirm(p, syscall.O_CREAT)
}

// confirm syncs a change to a file that is no part of the books.
func (l *ledger) confirm(p *program, flags int) error {
	return p.writeFile(l.dir, "stamp", flags, "x", true)
}

// hesitate passes the time between two steps, and reports whether the program is still alive.
func (p *program) hesitate() bool {
	return p.pause(pick(p.dice, time.Millisecond, time.Millisecond, 20*time.Millisecond, 200*time.Millisecond))
}

// work uses the ledgers in spells. Within one, the mount comes to have all that it needs in its cache,
// and so goes on for a while after it is cut off.
func work(p *program, ledgers []*ledger) {
	for p.pause(8 * time.Second) {
		l := pick(p.dice, ledgers...)
		for range 1 + p.dice.below(5) {
			if err := l.use(p); err != nil {
				p.node.c.story.tell("%v gives up on %s: %v", p, l.name, strings.ReplaceAll(err.Error(), "\n", "; "))
				p.node.c.history.marks.note("program refused", errors.Is(err, syscall.EIO))
				break
			}
			p.hesitate()
		}
	}
}

// use takes the lock, and either makes a change or reads twice.
func (l *ledger) use(p *program) error {
	c, reads := p.node.c, p.dice.chance(0.3)
	release, err := l.mutex.acquire(p, l.dir, reads)
	if err != nil {
		return err
	}
	defer release()
	t := section{id: c.history.ids.Add(1), holder: p.String(), changed: !reads}
	c.story.tell("%v holds %s as #%d, reading only: %v", p, l.name, t.id, reads)
	c.holder.Store(p.node)
	if t.view, err = p.readAll(l.data); err != nil {
		return err
	}
	if reads {
		p.pause(pick(p.dice, 100*time.Millisecond, 3*time.Second))
		t.again, err = p.readAll(l.data)
	} else {
		err = l.books.change(&writer{p: p, dir: l.data, tag: fmt.Sprint("#", t.id), barriers: l.barriers}, t.view)
	}
	if err != nil || !reads && p.dice.chance(0.4) {
		return err
	}
	if err := cmp.Or(l.confirm(p, 0), p.Err()); err != nil {
		return err
	}
	c.story.tell("#%d is synced", t.id)
	l.add(t)
	return nil
}

func (l *ledger) add(t section) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sections = append(l.sections, t)
}

func (l *ledger) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sections)
}

var tagPattern = regexp.MustCompile(`#\d+`)

// tags returns the sections that wrote some text.
func tags(texts ...string) map[int64]bool {
	ids := map[int64]bool{}
	for _, tag := range tagPattern.FindAllString(strings.Join(texts, " "), -1) {
		id, _ := strconv.ParseInt(tag[1:], 10, 64) // the pattern has only digits
		ids[id] = true
	}
	return ids
}

func (f files) tags() map[int64]bool { return tags(slices.Collect(maps.Values(f))...) }

// check returns the first sign that the lock did not protect the books, or that a synced change was lost.
func (l *ledger) check() error {
	slices.SortFunc(l.sections, func(a, b section) int { return cmp.Compare(a.id, b.id) })
	previous, kept := section{view: l.books.initial()}, map[int64]bool{}
	for _, t := range l.sections {
		var err error
		if kept, err = l.follow(previous, t, kept); err != nil {
			return fmt.Errorf("%s: %w\n#%d of %s found %q\n#%d of %s found %q",
				l.name, err, previous.id, previous.holder, previous.view, t.id, t.holder, t.view)
		}
		previous = t
	}
	return nil
}

// follow checks one section, given the one before and the changes that must have lasted. It returns
// those that must last from now on.
func (l *ledger) follow(previous, t section, kept map[int64]bool) (map[int64]bool, error) {
	if t.again != nil && !maps.Equal(t.view, t.again) {
		return nil, fmt.Errorf("the files changed under the lock of #%d, to %q", t.id, t.again)
	}
	seen := previous.view.tags()
	for id := range t.view.tags() {
		if id > t.id {
			return nil, fmt.Errorf("#%d wrote under the lock of #%d", id, t.id)
		}
		if id < previous.id && !seen[id] {
			return nil, fmt.Errorf("what #%d wrote appeared after the lock had gone to #%d", id, previous.id)
		}
	}
	record, err := l.books.audit(t.view)
	if err != nil {
		return nil, err
	}
	recorded := tags(record)
	for id := range kept {
		if !recorded[id] {
			return nil, fmt.Errorf("the change of #%d was synced, and then lost", id)
		}
	}
	if t.changed {
		recorded[t.id] = true
	}
	return recorded, nil
}
