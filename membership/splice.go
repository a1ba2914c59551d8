package membership

import (
	"bytes"
	"net"

	"google.golang.org/protobuf/types/known/wrapperspb"
)

// spliceBytes bounds one message of a spliced stream.
const spliceBytes = 64 << 10

type messageStream interface {
	SendMsg(any) error
	RecvMsg(any) error
}

// splice copies both ways between a stream and a socket, until either ends.
func splice(stream messageStream, socket net.Conn) {
	defer func() { _ = socket.Close() }()
	go func() {
		defer func() { _ = socket.Close() }()
		var chunk wrapperspb.BytesValue
		for stream.RecvMsg(&chunk) == nil {
			if _, err := socket.Write(chunk.GetValue()); err != nil {
				return
			}
		}
	}()
	buffer := make([]byte, spliceBytes)
	for {
		size, err := socket.Read(buffer)
		if err != nil || stream.SendMsg(wrapperspb.Bytes(bytes.Clone(buffer[:size]))) != nil {
			return
		}
	}
}
