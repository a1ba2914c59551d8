package wire

import (
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"
)

// Every request and reply is far below the transport's limit of 32 MiB, by the way in which it is filled. A Frame
// has no such bound: a batch carries the neighbours of all that it deletes, and a Hello all of a session's locks.
const (
	// maxUnsplitBytes is as high as the limit allows, since protocol 1 has no parts.
	maxUnsplitBytes = 31 << 20
	partBytes       = 4 << 20
	// MaxFetchBytes is where the reply to a Fetch is cut short.
	MaxFetchBytes = 16 << 20
	// maxJoinedBytes bounds what a faulty peer can have this node hold.
	maxJoinedBytes = 1 << 30
)

var errTooManyParts = errors.New("a frame has too many parts")

// InParts returns a stream that sends a frame which is too large for one message in several, and joins those that
// it receives.
func InParts(s Stream) Stream { return parted{s} }

type parted struct{ Stream }

func (p parted) Send(f *Frame) error {
	if proto.Size(f) <= maxUnsplitBytes {
		return p.Stream.Send(f)
	}
	encoded, err := proto.Marshal(f)
	if err != nil {
		return err
	}
	left := len(encoded)
	for part := range slices.Chunk(encoded, partBytes) {
		left -= len(part)
		if err := p.Stream.Send(&Frame{Part: part, More: left > 0}); err != nil {
			return err
		}
	}
	return nil
}

func (p parted) Recv() (*Frame, error) {
	var encoded []byte
	for {
		f, err := p.Stream.Recv()
		switch {
		case err != nil, len(f.Part) == 0 && encoded == nil:
			return f, err
		case len(f.Part) == 0:
			return nil, ErrUnexpected
		case len(encoded)+len(f.Part) > maxJoinedBytes:
			return nil, errTooManyParts
		}
		encoded = append(encoded, f.Part...)
		if !f.More {
			joined := &Frame{}
			return joined, proto.Unmarshal(encoded, joined)
		}
	}
}
