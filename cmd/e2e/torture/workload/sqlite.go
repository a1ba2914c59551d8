package workload

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const (
	// The database has a directory to itself, so that the mount that last committed holds every lock that the next
	// commit needs, and can begin it while cut off.
	databaseDir  = "ledger"
	databaseName = databaseDir + "/ledger.db"
	// Each transaction adds an entry and updates the total, so half of one shows.
	schema = `CREATE TABLE entries (id TEXT PRIMARY KEY, body BLOB);
		CREATE TABLE total (bytes INTEGER); INSERT INTO total VALUES (0);`
	// deadLockWait outlasts the lock of a node that has died.
	deadLockWait = 45 * time.Second
)

// sqlite runs statements. EXTRA also syncs the removal of the journal, without which a commit may be rolled back.
func sqlite(dir string, timeout time.Duration, statements string) (string, error) {
	out, err := exec.Command("sqlite3", "-bail", "-init", os.DevNull, "-cmd", fmt.Sprint(".timeout ", timeout.Milliseconds()),
		filepath.Join(dir, databaseName), "PRAGMA synchronous = EXTRA; "+statements).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("sqlite3: %w: %s", err, out)
	}
	return string(out), nil
}

func transaction(id string, size int) string {
	return fmt.Sprintf(`BEGIN IMMEDIATE; INSERT INTO entries VALUES ('%s', randomblob(%d));
		UPDATE total SET bytes = bytes + %[2]d; COMMIT;`, id, size)
}

func (w *worker) useDatabase(random *rand.Rand) error {
	op := Op{Kind: transact}
	return w.record(&op, func() (err error) {
		// A server keeps its database open between commits, and only then does a mount take its locks without asking.
		if w.database == nil {
			if w.database, err = os.Open(databaseName); err != nil {
				return err
			}
		}
		_, err = sqlite(w.Dir, 2*time.Second, transaction(op.ID, 1+random.IntN(10_000)))
		return err
	})
}

// recoverDatabase has SQLite take its write lock and roll back what a crash left, which fails if a lock is held for ever.
func recoverDatabase(dir string) error {
	_, err := sqlite(dir, deadLockWait, "BEGIN IMMEDIATE; COMMIT;")
	return err
}

// checkDatabase examines a copy of the database and its journal, so that it neither changes them nor waits for a lock.
func (h History) checkDatabase(dir string) error {
	scratch, err := os.MkdirTemp("", "votefs-ledger-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if err := os.Mkdir(filepath.Join(scratch, databaseDir), 0o700); err != nil {
		return err
	}
	for _, name := range []string{databaseName, databaseName + "-journal"} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err == nil {
			err = os.WriteFile(filepath.Join(scratch, name), data, 0o600)
		}
		if err != nil && (name == databaseName || !errors.Is(err, fs.ErrNotExist)) {
			return err
		}
	}
	out, err := sqlite(scratch, 0, `PRAGMA integrity_check;
		SELECT bytes - (SELECT coalesce(sum(length(body)), 0) FROM entries) FROM total; SELECT id FROM entries;`)
	if err != nil {
		return fmt.Errorf("the database is damaged: %w", err)
	}
	ids, sound := strings.CutPrefix(out, "ok\n0\n")
	if !sound {
		return fmt.Errorf("the database is damaged, or has half of a transaction: %.300q", out)
	}
	return checkEntries("the database", strings.Fields(ids), h.of(transact))
}
