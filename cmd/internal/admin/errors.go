package admin

import (
	"cmp"
	"errors"
	"fmt"
)

// Kind is why a node has refused an operation. errors.Is(err, kind) holds on both sides of the socket.
type Kind string

// The kinds. They cross the socket in kindHeader, so their values never change.
const (
	ErrInvalid     Kind = "invalid"     // the request makes no sense, whatever the cluster's state
	ErrNotFound    Kind = "not-found"   // no such node, container or path
	ErrExists      Kind = "exists"      // a container or mount is there already
	ErrNotEmpty    Kind = "not-empty"   // files or containers are in the way
	ErrUnavailable Kind = "unavailable" // it needs a quorum, or nodes that are down
	ErrUnfinished  Kind = "unfinished"  // a container is half made; creating it again finishes it
	ErrDataLoss    Kind = "data-loss"   // it would lose data, or some changes were diverted
	ErrBusy        Kind = "busy"        // the node is stopping, or doing the same for another
	ErrRemoved     Kind = "removed"     // the node is no longer a member
	ErrUnsupported Kind = "unsupported" // the node's release does not have the operation
	ErrFailed      Kind = "failed"      // anything else, and every refusal by the first release
)

const kindHeader = "Votefs-Error"

func (k Kind) Error() string { return string(k) }

// Errorf is fmt.Errorf for an error of this kind. The kind adds nothing to the text.
func (k Kind) Errorf(format string, args ...any) error { return k.Wrap(fmt.Errorf(format, args...)) }

// Wrap gives an error this kind, and leaves nil alone.
func (k Kind) Wrap(err error) error {
	if err == nil {
		return nil
	}
	return kindError{err, k}
}

type kindError struct {
	error
	kind Kind
}

func (e kindError) Unwrap() []error { return []error{e.kind, e.error} }

// kindOf returns the outermost kind.
func kindOf(err error) Kind {
	kind, _ := errors.AsType[Kind](err)
	return cmp.Or(kind, ErrFailed)
}
