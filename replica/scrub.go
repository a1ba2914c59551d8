package replica

import (
	"context"

	"votefs/replica/wire"
)

func (c *Container) scrubHere(context.Context, *wire.Scrub) (*wire.Reply, error) {
	return nil, wire.ErrUnexpected
}
