package membership

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/binary"
	"encoding/json"
	"hash/crc32"
	"testing"
	"time"
)

func fixedKey(seed byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
}

func fixedMember(name, address string) Member {
	return Member{Name: name, Address: address, Segment: "s", Role: Copy, Key: ed25519.PublicKey(fixedKey(name[0])[ed25519.SeedSize:])}
}

func fixedCatalog() *catalog {
	return &catalog{
		Format: FirstLevel, Cluster: "c", Version: 3, Former: map[string]uint64{"old": 2},
		Members:  []Member{fixedMember("a", "10.0.0.1:1"), fixedMember("b", "[fd00::2]:1")},
		Segments: []SegmentSettings{{Name: "s", Proof: "none"}}, Containers: []ContainerRecord{{ID: "1-x", Number: 1, Path: "/p"}},
	}
}

// FuzzToken also gives each input a right checksum, as a forger would.
func FuzzToken(f *testing.F) {
	id, _ := newIdentity(fixedKey('a'), versions{})
	now := time.Unix(1e9, 0)
	issued := id.issue("10.0.0.1:7420", now.Add(time.Hour), 0)
	f.Add([]byte(issued.String()))
	f.Add(issued.appendClaims(issued.mac[:]))
	f.Fuzz(func(t *testing.T, b []byte) {
		summed := binary.LittleEndian.AppendUint32(bytes.Clone(b), crc32.ChecksumIEEE(b))
		for _, text := range []string{string(b), tokenPrefix + tokenEncoding.EncodeToString(summed)} {
			if parsed, _ := parseToken(text); id.verify(text, now, revocations{}) == nil && parsed.String() != issued.String() {
				t.Errorf("%+v was never issued, and is accepted", parsed)
			}
		}
	})
}

func FuzzCatalog(f *testing.F) {
	f.Add(fixedCatalog().encode())
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := decodeCatalog(text)
		if err != nil {
			return
		}
		merged := fixedCatalog().merge(c)
		if merged.merge(c) != merged {
			t.Errorf("%s is news a second time", text)
		}
		again, err := decodeCatalog(merged.encode())
		if err != nil || again.digest() != merged.digest() {
			t.Errorf("%s cannot be saved and loaded: %v", merged.encode(), err)
		}
	})
}

func FuzzJoinRequest(f *testing.F) {
	for _, request := range []joinRequest{{Member: fixedMember("new", "host:1")}, {Member: fixedMember("b", "10.0.0.2:1"), Replace: true}} {
		text, _ := json.Marshal(request)
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		request := joinRequest{newestLevel: NewestLevel}
		err := json.Unmarshal(text, &request)
		if request.Member.Key = fixedMember("z", "").Key; err != nil || request.Member.check() != nil {
			return
		}
		if next, err := request.appliedTo(fixedCatalog()); err == nil {
			if a, _ := next.byName("a"); next.check() != nil || !request.Replace && !a.Key.Equal(fixedMember("a", "").Key) {
				t.Errorf("%s leads to %s", text, next.encode())
			}
		}
	})
}

func FuzzVersions(f *testing.F) {
	f.Add(versions{1, 2}.commonName())
	f.Fuzz(func(t *testing.T, name string) {
		ours, theirs := versions{2, 3}, certifiedVersions(&x509.Certificate{Subject: pkix.Name{CommonName: name}})
		shared := max(ours.oldest, theirs.oldest) <= min(ours.newest, theirs.newest)
		if (ours.clash("b", theirs) == nil) != shared || (theirs.clash("a", ours) == nil) != shared {
			t.Errorf("%v and %v disagree on whether they can talk", ours, theirs)
		}
	})
}
