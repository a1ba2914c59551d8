package sim

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
)

// books are files that must agree with each other, kept by a program that is written to survive a
// crash at any step. Whatever it writes has the tag of the critical section that wrote it.
type books interface {
	initial() files
	// audit returns the text that lists the changes which have taken effect, or what is wrong.
	audit(view files) (record string, err error)
	// change recovers from any crash that view shows, and then makes one change.
	change(w *writer, view files) error
}

// writer takes one step after another, until one fails.
type writer struct {
	p        *program
	dir      uint64
	tag      string
	barriers bool // it syncs each step, and does not count on their committing in order
	err      error
}

func (w *writer) step(do func() error) {
	if w.err != nil {
		return
	}
	if w.err = do(); w.err == nil && !w.p.hesitate() {
		w.err = w.p.Err()
	}
}

func (w *writer) write(name string, flags int, text string) {
	w.step(func() error { return w.p.writeFile(w.dir, name, flags, text, w.barriers) })
}

func (w *writer) changeNames(do func() error) {
	w.step(do)
	if w.barriers {
		w.step(func() error { return w.p.syncDir(w.dir) })
	}
}

// bank moves money between accounts, with a rollback journal like SQLite's.
type bank struct{}

const (
	accounts       = 3
	openingBalance = 100
)

func account(i int) string { return fmt.Sprint("account", i) }

func (bank) initial() files {
	all := files{"history": "#0\n"}
	for i := range accounts {
		all[account(i)] = fmt.Sprint(openingBalance, " #0\n")
	}
	return all
}

// saved returns what a hot journal would restore.
func (bank) saved(view files) (old files, err error) {
	if view["journal"] != "" {
		err = json.Unmarshal([]byte(view["journal"]), &old)
	}
	return old, err
}

func (b bank) audit(view files) (string, error) {
	old, err := b.saved(view)
	if err != nil {
		return "", err
	}
	view = maps.Clone(view)
	maps.Copy(view, old)
	total := 0
	for i := range accounts {
		balance, tag := 0, ""
		if _, err := fmt.Sscan(view[account(i)], &balance, &tag); err != nil || !strings.Contains(view["history"], tag+"\n") {
			return "", fmt.Errorf("%s is not as any transfer in the history left it", account(i))
		}
		total += balance
	}
	if total != accounts*openingBalance {
		return "", fmt.Errorf("the accounts add up to %d", total)
	}
	return view["history"], nil
}

func (b bank) change(w *writer, view files) error {
	old, err := b.saved(view)
	if err != nil {
		return err
	}
	if _, hot := view["journal"]; hot {
		w.p.node.c.history.marks.note("journal rolled back", len(old) > 0)
		b.finish(w, old)
	}
	view = maps.Clone(view)
	maps.Copy(view, old)

	from, amount := w.p.dice.below(accounts), 1+w.p.dice.below(50)
	to := (from + 1 + w.p.dice.below(accounts-1)) % accounts
	old, next := files{"history": view["history"]}, files{"history": view["history"] + w.tag + "\n"}
	for name, gain := range map[string]int{account(from): -amount, account(to): amount} {
		var balance int
		if _, err := fmt.Sscan(view[name], &balance); err != nil {
			return err
		}
		old[name], next[name] = view[name], fmt.Sprintln(balance+gain, w.tag)
	}
	old["writer"] = w.tag
	journal, err := json.Marshal(old)
	if err != nil {
		return err
	}
	w.write("journal", syscall.O_CREAT|syscall.O_TRUNC, string(journal))
	b.finish(w, next)
	return w.err
}

// finish writes files, and then removes the journal.
func (bank) finish(w *writer, contents files) {
	for _, name := range slices.Sorted(maps.Keys(contents)) {
		if name != "writer" {
			w.write(name, syscall.O_TRUNC, contents[name])
		}
	}
	w.changeNames(func() error { return w.p.tree.Unlink(w.p, w.dir, "journal") })
}

// countedLog appends numbered lines to a log, and then replaces a file that has the last of them.
type countedLog struct{}

func (countedLog) initial() files { return files{"log": "0 #0\n", "counter": "0 #0\n"} }

func (countedLog) audit(view files) (string, error) {
	lines := slices.Collect(strings.Lines(view["log"]))
	for i, line := range lines {
		if !strings.HasPrefix(line, fmt.Sprint(i, " ")) {
			return "", fmt.Errorf("line %d of the log is %q", i, line)
		}
	}
	if !slices.Contains(lines[max(0, len(lines)-2):], view["counter"]) {
		return "", errors.New("the counter is neither of the last two lines of the log")
	}
	return view["log"], nil
}

func (countedLog) change(w *writer, view files) error {
	count := func(line string) {
		w.write("counter.new", syscall.O_CREAT|syscall.O_TRUNC, line)
		w.changeNames(func() error { return w.p.tree.Rename(w.p, w.dir, "counter.new", w.dir, "counter", 0) })
	}
	lines := slices.Collect(strings.Lines(view["log"]))
	if len(lines) > 0 && lines[len(lines)-1] != view["counter"] {
		count(lines[len(lines)-1])
	}
	line := fmt.Sprintln(len(lines), w.tag)
	w.write("log", syscall.O_APPEND, line)
	count(line)
	return w.err
}
