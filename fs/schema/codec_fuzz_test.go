package schema

import (
	"reflect"
	"testing"

	"votefs/replica/session"
)

// stable requires that whatever decodes is the same after being stored again.
func stable[T any](t *testing.T, value []byte, decode func([]byte) (T, error), encode func(T) []byte) {
	t.Helper()
	first, err := decode(value)
	if err != nil {
		return
	}
	if second, err := decode(encode(first)); err != nil || !reflect.DeepEqual(first, second) {
		t.Errorf("%+v came back as %+v, %v", first, second, err)
	}
}

func FuzzRecords(f *testing.F) {
	f.Add((&Prefix{Mode: 0o120777, Size: 3, Mtime: Time{Sec: -1, Nsec: 5}, Target: "a/b"}).Encode())
	f.Add(Child{Ino: 1 << 50, Type: 0o40000}.Encode())
	f.Add(Times{Writer: 9}.Encode())
	f.Add(Locks{{Session: "a/m", End: 10, Flock: true}}.Encode())
	f.Add(EncodeCount(-3))
	f.Fuzz(func(t *testing.T, value []byte) {
		stable(t, value, DecodePrefix, func(p Prefix) []byte { return p.Encode() })
		stable(t, value, DecodeChild, Child.Encode)
		stable(t, value, DecodeTimes, Times.Encode)
		stable(t, value, DecodeLocks, Locks.Encode)
		stable(t, value, DecodeCount, EncodeCount)
		stable(t, value, DecodeBytes, EncodeBytes)
	})
}

func FuzzBlock(f *testing.F) {
	f.Add([]byte{format, 0, 5, 0, 0, 9, 2, 1, 1}, uint32(5), uint32(3))
	f.Fuzz(func(t *testing.T, value []byte, first, second uint32) {
		b, err := DecodeBlock(session.Entry{Value: value, Payloads: []*session.Ref{{Id: "1", Size: first}, {Id: "2", Size: second}}})
		if err != nil {
			return
		}
		var end uint64
		for _, e := range b {
			if uint64(e.At) < end || uint64(e.Skip)+uint64(e.Len) > uint64(e.Payload.Size) {
				t.Fatalf("%+v overlaps its neighbour, or runs past its payload", e)
			}
			end = uint64(e.At) + uint64(e.Len)
		}
		if again, err := DecodeBlock(b.Encode()); err != nil || end > BlockSize || !reflect.DeepEqual(b, again) {
			t.Errorf("%+v came back as %+v, %v", b, again, err)
		}
	})
}

func FuzzACL(f *testing.F) {
	const anyone = "\xff\xff\xff\xff"
	f.Add([]byte("\x02\x00\x00\x00\x01\x00\x06\x00"+anyone+"\x04\x00\x04\x00"+anyone+"\x20\x00\x00\x00"+anyone), uint32(0o751))
	f.Fuzz(func(t *testing.T, value []byte, mode uint32) {
		if acl, err := ParseACL(value); err == nil && acl.WithMode(mode).Mode() != mode&0o777 {
			t.Errorf("after chmod %o, %x stands for %o", mode, acl, acl.WithMode(mode).Mode())
		}
	})
}
