package archive

import (
	"archive/tar"
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"path"
	"strings"

	"votefs/replica/session"
	"votefs/store/record"
)

// sparsePrefix begins the records of GNU tar's sparse format 1.0, which archive/tar reads and refuses to write. So they are given
// to it under a random prefix of the same length, and put right on their way out.
const sparsePrefix = "GNU.sparse."

const tarBlock = 512

// xattrEscapes are GNU tar's, for what cannot be in a record's name.
var xattrEscapes = strings.NewReplacer("%", "%25", "=", "%3D")

func sessionEntry(e *record.Entry) session.Entry {
	return session.Entry{Value: e.Value, Payloads: e.Payloads}
}

// A run is a part of a file that is no hole.
type run struct{ offset, length uint64 }

// stream is a tar.Writer that can write sparse files. Its errors are writeErrors.
type stream struct {
	*tar.Writer
	out      io.Writer
	disguise string
	inHeader bool
}

func newStream(out io.Writer) *stream {
	s := &stream{out: out, disguise: rand.Text()[:len(sparsePrefix)]}
	s.Writer = tar.NewWriter(writerFunc(func(p []byte) (int, error) {
		if s.inHeader {
			p = bytes.ReplaceAll(p, []byte(s.disguise), []byte(sparsePrefix))
		}
		return out.Write(p)
	}))
	return s
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (s *stream) header(h *tar.Header) error {
	s.inHeader = true
	defer func() { s.inHeader = false }()
	if err := s.WriteHeader(h); err != nil {
		return writeError{fmt.Errorf("%s: %w", h.Name, err)}
	}
	return nil
}

func (s *stream) data(p []byte) error {
	if _, err := s.Write(p); err != nil {
		return writeError{err}
	}
	return nil
}

// beginFile is to be followed by the data of the runs.
func (s *stream) beginFile(h *tar.Header, size uint64, runs []run) error {
	for _, r := range runs {
		h.Size += int64(r.length)
	}
	if h.Size == int64(size) {
		return s.header(h)
	}
	layout := fmt.Appendln(nil, len(runs)+1)
	for _, r := range append(runs, run{size, 0}) {
		layout = fmt.Appendf(layout, "%d\n%d\n", r.offset, r.length)
	}
	layout = append(layout, make([]byte, -len(layout)&(tarBlock-1))...)
	for name, value := range map[string]string{"major": "1", "minor": "0", "name": h.Name, "realsize": fmt.Sprint(size)} {
		h.PAXRecords[s.disguise+name] = value
	}
	sparse := *h
	sparse.Name, sparse.Size = path.Join(path.Dir(h.Name), "GNUSparseFile.0", path.Base(h.Name)), h.Size+int64(len(layout))
	if err := s.header(&sparse); err != nil {
		return err
	}
	return s.data(layout)
}
