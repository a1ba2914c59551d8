package schema

import (
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"
)

// The extended attributes that the filesystem itself interprets.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
	Capability = "security.capability"
)

// Linux's layout of an ACL in an extended attribute: a version, then entries of tag, permissions and id.
const (
	aclVersion     = 2
	aclHeaderBytes = 4
	aclEntryBytes  = 8

	tagOwner      = 0x01
	tagNamedUser  = 0x02
	tagGroup      = 0x04
	tagNamedGroup = 0x08
	tagMask       = 0x10
	tagOther      = 0x20
)

// ACL is a POSIX access control list in the form of its extended attribute.
type ACL []byte

// ParseACL checks that value has the entries that stand for a mode's three classes.
func ParseACL(value []byte) (ACL, error) {
	a := ACL(value)
	if len(a) < aclHeaderBytes || (len(a)-aclHeaderBytes)%aclEntryBytes != 0 ||
		binary.LittleEndian.Uint32(a) != aclVersion {
		return nil, syscall.EINVAL
	}
	if classes := a.classes(); slices.Contains(classes[:], 0) {
		return nil, syscall.EINVAL
	}
	return a, nil
}

// classes returns where the permissions of others, of the group class and of the owner are: a mode's order.
func (a ACL) classes() (at [3]int) {
	for i := aclHeaderBytes; i < len(a); i += aclEntryBytes {
		switch tag := binary.LittleEndian.Uint16(a[i:]); {
		case tag == tagOther:
			at[0] = i + 2
		case tag == tagMask, tag == tagGroup && at[1] == 0:
			at[1] = i + 2
		case tag == tagOwner:
			at[2] = i + 2
		}
	}
	return at
}

// Minimal reports whether a says no more than a mode can.
func (a ACL) Minimal() bool { return len(a) == aclHeaderBytes+3*aclEntryBytes }

// Mode returns the permission bits that a stands for.
func (a ACL) Mode() (mode uint32) {
	for class, at := range a.classes() {
		mode |= uint32(a[at]&7) << (3 * class)
	}
	return mode
}

// WithMode returns a as chmod leaves it.
func (a ACL) WithMode(mode uint32) ACL {
	out := slices.Clone(a)
	for class, at := range a.classes() {
		out[at] = byte(mode >> (3 * class) & 7)
	}
	return out
}

var tagNames = map[uint16]string{tagOwner: "user", tagNamedUser: "user", tagGroup: "group", tagNamedGroup: "group", tagMask: "mask", tagOther: "other"}

// Text returns the long form of acl(5), with numbers for users and groups.
func (a ACL) Text() string {
	var text []byte
	for entry := range slices.Chunk(a[aclHeaderBytes:], aclEntryBytes) {
		tag, id, permissions := binary.LittleEndian.Uint16(entry), "", []byte("rwx")
		if tag == tagNamedUser || tag == tagNamedGroup {
			id = fmt.Sprint(binary.LittleEndian.Uint32(entry[4:]))
		}
		for i := range permissions {
			if entry[2]&(4>>i) == 0 {
				permissions[i] = '-'
			}
		}
		text = fmt.Appendf(text, "%s:%s:%s\n", tagNames[tag], id, permissions)
	}
	return string(text)
}
