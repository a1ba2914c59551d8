package blobs

import (
	"errors"
	"io"
	"os"
	"path/filepath"
)

// shadowMark is a file that says that a directory is a shadow, which must never be swept.
const shadowMark = "shadow"

// Shadow makes a directory that can be opened in place of a closed one, which then stays as it is. Only the value log is
// large, and that is linked to.
func Shadow(dir, shadow string) error {
	entries, err := os.ReadDir(dir)
	if err = errors.Join(err, os.MkdirAll(shadow, 0o700), os.WriteFile(filepath.Join(shadow, shadowMark), nil, 0o600)); err != nil {
		return err
	}
	for _, e := range entries {
		from, to := filepath.Join(dir, e.Name()), filepath.Join(shadow, e.Name())
		if filepath.Ext(from) == ".vlog" {
			err = errors.Join(err, os.Symlink(from, to))
		} else if !e.IsDir() {
			err = errors.Join(err, CopyFile(from, to))
		}
	}
	// Opening trims the newest file.
	sizes, listing := logSizes(dir)
	var newest uint32
	for number := range sizes {
		newest = max(newest, number)
	}
	return errors.Join(err, listing, os.WriteFile(logPath(shadow, newest+1), make([]byte, logHeaderBytes), 0o600))
}

// CopyFile makes a private copy, and does not sync it.
func CopyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	file, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, source)
	return errors.Join(err, file.Close())
}

func isShadow(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, shadowMark))
	return err == nil
}
