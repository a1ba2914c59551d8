package rpc

import (
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"votefs/replica/wire"
)

// payloads lists the places in m that hold file data.
func payloads(m proto.Message) (slots []*[]byte) {
	add := func(list []*wire.Payload) {
		for _, p := range list {
			slots = append(slots, &p.Data)
		}
	}
	switch m := m.(type) {
	case *wire.Envelope:
		add(m.GetRequest().GetSupply().GetPayloads())
	case *wire.FetchReply:
		add(m.Payloads)
	case *wire.Frame:
		for i := range m.GetAppend().GetPayloads() {
			slots = append(slots, &m.Append.Payloads[i])
		}
		for _, txn := range m.GetShip().GetTxns() {
			add(txn.Payloads)
		}
	}
	return slots
}

// hollow copies as much of m as leads to its payloads, since m itself is shared and must not change.
func hollow(m proto.Message) proto.Message {
	switch m := shallow(m).(type) {
	case *wire.Envelope:
		m.Request = shallow(m.Request)
		m.Request.Supply = shallow(m.Request.Supply)
		m.Request.Supply.Payloads = copyPayloads(m.Request.Supply.Payloads)
		return m
	case *wire.FetchReply:
		m.Payloads = copyPayloads(m.Payloads)
		return m
	case *wire.Frame:
		if m.Append != nil {
			m.Append = shallow(m.Append)
			m.Append.Payloads = slices.Clone(m.Append.Payloads)
		}
		if m.Ship != nil {
			m.Ship = shallow(m.Ship)
			m.Ship.Txns = slices.Clone(m.Ship.Txns)
			for i, txn := range m.Ship.Txns {
				if len(txn.Payloads) > 0 {
					m.Ship.Txns[i] = shallow(txn)
					m.Ship.Txns[i].Payloads = copyPayloads(txn.Payloads)
				}
			}
		}
		return m
	}
	return m
}

func copyPayloads(list []*wire.Payload) []*wire.Payload {
	copies := make([]*wire.Payload, len(list))
	for i, p := range list {
		copies[i] = shallow(p)
	}
	return copies
}

// shallow copies m's fields, whichever they are, and not what they point to.
func shallow[M proto.Message](m M) M {
	to := m.ProtoReflect().New()
	m.ProtoReflect().Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		to.Set(field, value)
		return true
	})
	copied, _ := to.Interface().(M)
	return copied
}
