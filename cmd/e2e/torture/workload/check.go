package workload

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// HangTimeout is how long anything may take before it counts as a hang. It is above the mounts' timeouts.
const HangTimeout = 90 * time.Second

// Prepare makes a directory for workers.
func Prepare(dir string) error {
	if err := os.MkdirAll(filepath.Join(dir, databaseDir), 0o755); err != nil {
		return err
	}
	_, err := sqlite(dir, 0, schema)
	err = errors.Join(err, prepareRepository(dir))
	for _, key := range registers {
		err = errors.Join(err, writeRegister(dir, key, initial))
	}
	return errors.Join(err, writeSynced(filepath.Join(dir, logName), os.O_CREATE, nil, nil))
}

// Recover requires that the database and the repository can be written again. The workers must have ended.
func Recover(dir string) error { return errors.Join(recoverDatabase(dir), recoverRepository(dir)) }

// Check returns every way in which the history, or what it has left in dir, breaks a promise. The workers must have
// ended, and their mounts must have nothing pending. It may leave files in evidence that explain an error.
func (h History) Check(dir, evidence string) error {
	errs := []error{h.checkCalls(), h.checkDatabase(dir), h.checkRepository(dir), h.checkTrees(dir)}
	for _, key := range registers {
		last, err := readRegister(dir, key)
		if err == nil {
			err = h.checkRegister(key, last, evidence)
		}
		errs = append(errs, err)
	}
	log, err := os.ReadFile(filepath.Join(dir, logName))
	if err == nil {
		err = h.checkLog(log)
	}
	return errors.Join(append(errs, err)...)
}

func (h History) checkCalls() error {
	for _, op := range h.Ops {
		if op.Wrong {
			return fmt.Errorf("no fault excuses the failure of %+v", op)
		} else if op.Return-op.Call > HangTimeout {
			return fmt.Errorf("%+v hung for %v", op, op.Return-op.Call)
		}
	}
	return nil
}
