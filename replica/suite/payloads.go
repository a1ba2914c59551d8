// A payload never changes and has a checksum, so any one copy that has it will do, and a witness has none (witnesses 3.3).

package suite

import (
	"context"
	"time"

	"votefs/replica/wire"
	"votefs/store/record"
)

const (
	maxFetchBytes         = 8 << 20 // in one reply
	maxFetchRefs          = 4096
	slowestBytesPerSecond = 100 << 10
)

// Fetch fills the empty places in data with the payloads of refs, from any copy that has them, and
// reports whether it filled them all. A payload is immutable and verified, so no quorum is needed.
func (r *Reader) Fetch(ctx context.Context, rules *record.Rules, refs []*record.Ref, data [][]byte) bool {
	all := true
	for len(refs) > 0 {
		n := oneFetch(refs)
		all = r.fetch(ctx, nodesOf(rules, false), refs[:n], data[:n]) && all
		refs, data = refs[n:], data[n:]
	}
	return all
}

// oneFetch returns how many of refs go in one request.
func oneFetch(refs []*record.Ref) (n int) {
	for bytes := 0; n < min(len(refs), maxFetchRefs) && bytes < maxFetchBytes; n++ {
		bytes += int(refs[n].GetSize())
	}
	return n
}

// Copies returns the nodes that keep payloads.
func Copies(rules *record.Rules) []string { return nodesOf(rules, false) }

// Lacking returns those of nodes that answer, and have none of the payloads.
func (r *Reader) Lacking(ctx context.Context, nodes []string, refs []*record.Ref) []string {
	for len(refs) > 0 {
		n := oneFetch(refs)
		answers := wire.AskAll(ctx, r.node.Transport, nodes, wire.LeaseTime, &wire.Fetch{Refs: refs[:n]})
		var lacking []string
		for range nodes {
			if a := <-answers; a.Err == nil && len(a.Reply.Payloads) == 0 {
				lacking = append(lacking, a.Node)
			}
		}
		nodes, refs = lacking, refs[n:]
	}
	return nodes
}

func (r *Reader) fetch(ctx context.Context, nodes []string, refs []*record.Ref, data [][]byte) bool {
	p := foreground
	missing := map[string][]int{}
	for i, ref := range refs {
		if data[i] == nil {
			missing[ref.GetId()] = append(missing[ref.GetId()], i)
			p.all += time.Duration(ref.GetSize()) * time.Second / slowestBytesPerSecond
		}
	}
	request := func() wire.Call[*wire.FetchReply] {
		fetch := &wire.Fetch{}
		for i, ref := range refs {
			if data[i] == nil {
				fetch.Refs = append(fetch.Refs, ref)
			}
		}
		return fetch
	}
	return len(missing) == 0 || poll(ctx, r, nodes, p, &r.forPayloads, request, func(node string, reply *wire.FetchReply) (done, alone bool) {
		for _, p := range reply.Payloads {
			// This node's store has just verified what it returned.
			if places := missing[p.Id]; len(places) > 0 && (node == r.node.Name || refs[places[0]].Matches(p.Data)) {
				for _, i := range places {
					data[i] = p.Data
				}
				delete(missing, p.Id)
			}
		}
		return len(missing) == 0, len(missing) == 0
	})
}
