// Package archive writes a tar stream of what one node's stores have, with no cluster.
package archive

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"path"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"votefs/fs/schema"
	"votefs/store/base/span"
	"votefs/store/record"
)

const pageEntries = 1024

// A Store is one container's.
type Store interface {
	Scan(keys span.Range, limit int, gaps bool) (entries []*record.Entry, next string, err error)
	// Payload returns nil if it lacks the bytes.
	Payload(*record.Ref) ([]byte, error)
}

// Options configure Write.
type Options struct {
	// Open returns the store of a container. It is asked again and again.
	Open func(container uint16) (Store, error)
	// Lacks is told of each path that is left out, or of which something is.
	Lacks func(path, what string)
}

// ErrNotThere says that there is nothing at the path to be written.
var ErrNotThere = errors.New("this node's copy has no such path")

// writeError is a failure of the stream, which unlike one of a store ends the work.
type writeError struct{ error }

type archiver struct {
	Options
	out    *stream
	linked map[uint64]string // the first name of each inode that has several
}

// Write writes what is at some names below a container's root, and all below that. In the stream, the top is called "." if it is a
// directory. The paths given to Lacks are those of the stream.
func Write(w io.Writer, container uint16, names []string, o Options) error {
	a := &archiver{Options: o, out: newStream(w), linked: map[uint64]string{}}
	top := schema.Child{Ino: schema.Root(container), Type: syscall.S_IFDIR}
	for _, name := range names {
		entry, err := a.get(schema.NameKey(top.Ino, name))
		if err == nil && entry == nil {
			err = ErrNotThere
		}
		if err == nil {
			top, err = schema.DecodeChild(entry.Value)
		}
		if err != nil {
			return err
		}
	}
	at := "."
	if _, err := o.Open(schema.Container(top.Ino)); err != nil {
		return err
	} else if !top.IsDir() {
		at = names[len(names)-1]
	}
	if err := a.add(top.Ino, at); err != nil {
		return err
	}
	return a.out.Close()
}

// each visits the entries of a range within one suite, until visit fails.
func (a *archiver) each(keys span.Range, visit func(*record.Entry) error) error {
	store, err := a.Open(schema.Container(schema.Inode(keys.Lo)))
	for err == nil && !keys.Empty() {
		var entries []*record.Entry
		entries, keys.Lo, err = store.Scan(keys, pageEntries, false)
		for _, e := range entries {
			if err == nil {
				err = visit(e)
			}
		}
	}
	return err
}

func (a *archiver) get(key string) (found *record.Entry, err error) {
	err = a.each(span.Key(key), func(e *record.Entry) error {
		found = e
		return nil
	})
	return found, err
}

// add fails only with the stream.
func (a *archiver) add(ino uint64, at string) error {
	err := a.addInode(ino, at)
	if _, fatal := errors.AsType[writeError](err); fatal || err == nil {
		return err
	}
	a.Lacks(at, err.Error())
	return nil
}

var types = map[uint32]byte{
	syscall.S_IFREG: tar.TypeReg, syscall.S_IFDIR: tar.TypeDir, syscall.S_IFLNK: tar.TypeSymlink,
	syscall.S_IFCHR: tar.TypeChar, syscall.S_IFBLK: tar.TypeBlock, syscall.S_IFIFO: tar.TypeFifo,
}

func (a *archiver) addInode(ino uint64, at string) error {
	h, p, err := a.header(ino, at)
	if err != nil || h.Typeflag == 0 { // tar has no sockets, and they mean nothing without their program
		return err
	}
	if first, seen := a.linked[ino]; seen && !p.IsDir() {
		h.Typeflag, h.Linkname = tar.TypeLink, first
	} else if seen {
		return errors.New("it is a second name of the directory " + first)
	} else if p.Links > 1 || p.IsDir() {
		a.linked[ino] = at
	}
	if h.Typeflag == tar.TypeReg {
		return a.addFile(h, ino, &p)
	}
	if err := a.out.header(h); err != nil || !p.IsDir() {
		return err
	}
	defer delete(a.linked, ino) // it is there only to stop a loop
	return a.each(schema.Names(ino), func(e *record.Entry) error {
		child, _ := schema.DecodeChild(e.Value) // then no inode is found
		return a.add(child.Ino, path.Join(at, schema.Name(e.Key)))
	})
}

// aclRecords repeat the ACLs as text. tar --acls removes any that it does not find there, which gives the group the mask's rights.
var aclRecords = map[string]string{schema.AccessACL: "SCHILY.acl.access", schema.DefaultACL: "SCHILY.acl.default"}

func (a *archiver) header(ino uint64, at string) (h *tar.Header, p schema.Prefix, err error) {
	h = &tar.Header{Name: at, Format: tar.FormatPAX, PAXRecords: map[string]string{}}
	var times schema.Times
	if err := a.each(span.Range{Lo: schema.PrefixKey(ino), Hi: schema.Xattrs(ino).Hi}, func(e *record.Entry) (err error) {
		switch {
		case schema.IsPrefix(e.Key):
			p, err = schema.DecodePrefix(e.Value)
		case e.Key == schema.TimesKey(ino):
			times, err = schema.DecodeTimes(e.Value)
		case schema.Xattrs(ino).Has(e.Key):
			var value []byte
			value, err = schema.DecodeBytes(e.Value)
			h.PAXRecords["SCHILY.xattr."+xattrEscapes.Replace(schema.Name(e.Key))] = string(value)
			if record, isACL := aclRecords[schema.Name(e.Key)]; isACL {
				if acl, err := schema.ParseACL(value); err == nil {
					h.PAXRecords[record] = acl.Text()
				}
			}
		}
		return err
	}); err != nil {
		return nil, p, err
	} else if p.Mode == 0 {
		return nil, p, errors.New("this copy has only its name")
	}
	if times != (schema.Times{}) {
		p.Mtime = times.Mtime
	}
	h.Typeflag, h.Mode, h.Uid, h.Gid, h.Linkname = types[p.Mode&syscall.S_IFMT], int64(p.Mode&0o7777), int(p.Uid), int(p.Gid), p.Target
	h.ModTime, h.AccessTime = time.Unix(p.Mtime.Sec, int64(p.Mtime.Nsec)), time.Unix(p.Atime.Sec, int64(p.Atime.Nsec))
	h.Devmajor, h.Devminor = int64(unix.Major(uint64(p.Rdev))), int64(unix.Minor(uint64(p.Rdev)))
	if p.IsDir() {
		h.Name += "/"
	}
	return h, p, nil
}

// eachBlock visits the blocks below a file's size.
func (a *archiver) eachBlock(ino, size uint64, visit func(offset uint64, b schema.Block) error) error {
	return a.each(schema.Blocks(ino, 0, (size+schema.BlockSize-1)/schema.BlockSize), func(e *record.Entry) error {
		b, _ := schema.DecodeBlock(sessionEntry(e)) // then it is counted as missing
		return visit(schema.Number(e.Key)*schema.BlockSize, b)
	})
}

// addFile leaves out the blocks that are holes, and writes zeros for data that the store lacks.
func (a *archiver) addFile(h *tar.Header, ino uint64, p *schema.Prefix) error {
	var runs []run
	var blocks uint64
	if err := a.eachBlock(ino, p.Size, func(offset uint64, b schema.Block) error {
		length := min(schema.BlockSize, p.Size-offset)
		if last := len(runs) - 1; last >= 0 && runs[last].offset+runs[last].length == offset {
			runs[last].length += length
		} else {
			runs = append(runs, run{offset, length})
		}
		blocks += min(uint64(len(b)), 1)
		return nil
	}); err != nil {
		return err
	}
	if err := a.out.beginFile(h, p.Size, runs); err != nil {
		return err
	}
	store, _ := a.Open(schema.Container(ino)) // it has just been read
	var missing uint64
	if err := a.eachBlock(ino, p.Size, func(offset uint64, b schema.Block) error {
		data := make([]byte, schema.BlockSize)
		for _, e := range b {
			if payload, _ := store.Payload(e.Payload); payload != nil { // a damaged one is missing too
				copy(data[e.At:], payload[e.Skip:e.Skip+e.Len])
			} else {
				missing += uint64(e.Len)
			}
		}
		return a.out.data(data[:min(schema.BlockSize, p.Size-offset)])
	}); err != nil {
		return writeError{fmt.Errorf("%s: %w", h.Name, err)} // its header is out already
	}
	if blocks < p.Blocks && p.Flags&schema.Trimming == 0 {
		missing += (p.Blocks - blocks) * schema.BlockSize
	}
	if missing > 0 {
		return fmt.Errorf("this copy lacks %d of its bytes, which are zeros in the archive", min(missing, p.Size))
	}
	return nil
}
