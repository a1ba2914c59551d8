package schema

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"votefs/replica/session"
)

func render(b Block, payloads map[string][]byte) []byte {
	out := make([]byte, BlockSize)
	for _, e := range b {
		copy(out[e.At:e.End()], payloads[e.Payload.Id][e.Skip:e.Skip+e.Len])
	}
	return out
}

// A blockModel changes a Block and plain bytes alike.
type blockModel struct {
	block     Block
	want      []byte
	payloads  map[string][]byte
	rewritten int
}

func newBlockModel() *blockModel {
	return &blockModel{want: make([]byte, BlockSize), payloads: map[string][]byte{}}
}

func (m *blockModel) add(data []byte) *session.Ref {
	ref := &session.Ref{Id: fmt.Sprint(len(m.payloads)), Size: uint32(len(data))}
	m.payloads[ref.Id] = data
	return ref
}

func (m *blockModel) write(at, size uint32) {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(len(m.payloads)+i) | 1
	}
	copy(m.want[at:], data)
	m.block = m.block.Write(Extent{At: at, Len: size, Payload: m.add(data)})
}

func (m *blockModel) change(random *rand.Rand, maxSize uint32) {
	at := random.Uint32N(BlockSize)
	size := 1 + random.Uint32N(min(maxSize, BlockSize-at))
	if random.IntN(5) > 0 {
		m.write(at, size)
		return
	}
	clear(m.want[at : at+size])
	m.block = m.block.Punch(at, at+size)
}

// compact calls meanwhile between reading the fragments and swapping them.
func (m *blockModel) compact(meanwhile func()) {
	fragments := m.block.Fragments()
	if len(fragments) == 0 {
		return
	}
	var data [][]byte
	for _, ref := range fragments.Payloads() {
		data = append(data, m.payloads[ref.Id])
	}
	payload, extents := fragments.Gather(data)
	m.rewritten += len(payload)
	meanwhile()
	if block, ok := m.block.Swap(fragments, extents, m.add(payload)); ok {
		m.block = block
	}
}

func TestBlockAgreesWithPlainBytes(t *testing.T) {
	for seed, maxSize := range []uint32{2, 300, 5000, BlockSize} {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		m := newBlockModel()
		for step := range 1500 {
			m.change(random, maxSize)
			m.compact(func() {
				if random.IntN(3) == 0 {
					m.change(random, maxSize)
				}
			})
			if len(m.block) == 0 {
				continue
			}
			block, err := DecodeBlock(m.block.Encode())
			if err != nil || !bytes.Equal(render(block, m.payloads), m.want) {
				t.Fatalf("seed %d, step %d: wrong bytes, %v", seed, step, err)
			}
			if len(block) > maxExtents+4 {
				t.Fatalf("seed %d, step %d: %d extents", seed, step, len(block))
			}
		}
	}
}

func TestTinyAppendsAreNotRewrittenOverAndOver(t *testing.T) {
	m := newBlockModel()
	for at := uint32(0); at < BlockSize; at += 64 {
		m.write(at, 64)
		m.compact(func() {})
	}
	if m.rewritten > 6*BlockSize || len(m.block.Payloads()) > BlockSize/PageSize+maxLoosePayloads {
		t.Errorf("rewrote %d bytes and left %d payloads", m.rewritten, len(m.block.Payloads()))
	}
}

func TestPagesAndPayloadsFollowTheData(t *testing.T) {
	m := newBlockModel()
	m.write(PageSize-1, 2)
	m.write(BlockSize-1, 1)
	if pages := m.block.Pages(); pages != 3 {
		t.Errorf("%d pages, want 3", pages)
	}
	m.write(0, BlockSize)
	if pages, refs := m.block.Pages(), m.block.Payloads(); pages != 16 || len(refs) != 1 {
		t.Errorf("%d pages over %d payloads, want 16 over 1", pages, len(refs))
	}
}
