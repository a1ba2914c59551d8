package membership

import (
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"strings"
	"time"
	"unicode"
)

// DefaultTokenTTL is how long a token lasts unless told otherwise.
const DefaultTokenTTL = 24 * time.Hour

const (
	tokenPrefix = "votefs1"
	digestSize  = 16
	expirySize  = 6
)

// Letters and digits only, so that a double click selects the whole token.
var tokenEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

var errDamagedToken = errors.New("that is not a join token, or it was cut short or mistyped; get one with `votefs token` on a node of the cluster")

// token lets its holder join through the node that issued it. The fingerprint
// proves that node to the holder, and the MAC proves the holder to that node.
type token struct {
	mac         [digestSize]byte
	fingerprint [digestSize]byte
	expiry      time.Time
	address     string
}

// Token returns a word with which any number of nodes can join, through this
// node, until ttl has passed.
func (a *Agent) Token(ttl time.Duration) (string, error) {
	if ttl <= 0 {
		return "", fmt.Errorf("a token cannot last %v; give a positive --ttl, such as 1h", ttl)
	}
	a.followMachine(context.Background()) // a lone node has lost no peer that would make it look
	revoked, err := a.revocations()
	if err != nil {
		return "", err
	}
	return a.identity.issue(a.Self().Address, time.Now().Add(ttl), revoked.Rounds).String(), nil
}

func fingerprint(key ed25519.PublicKey) [digestSize]byte {
	sum := sha256.Sum256(key)
	return [digestSize]byte(sum[:])
}

func (id identity) issue(address string, expiry time.Time, round uint64) token {
	t := token{fingerprint: fingerprint(id.public), expiry: expiry, address: address}
	t.mac = id.sign(t, round)
	return t
}

// sign keys the MAC with the node's own secret, so tokens need no storage and
// outlive a restart.
func (id identity) sign(t token, round uint64) [digestSize]byte {
	mac := hmac.New(sha256.New, id.private.Seed())
	mac.Write([]byte(tokenPrefix))
	if round > 0 {
		mac.Write(binary.BigEndian.AppendUint64(nil, round))
	}
	mac.Write(t.appendClaims(nil))
	return [digestSize]byte(mac.Sum(nil))
}

func (id identity) verify(text string, now time.Time, revoked revocations) error {
	t, err := parseToken(text)
	if err != nil {
		return err
	}
	if want := id.sign(t, revoked.Rounds); !hmac.Equal(t.mac[:], want[:]) || revoked.has(t) {
		return errors.New("the token is wrong or has been revoked; get a new one with `votefs token` on a node of the cluster")
	}
	if now.After(t.expiry) {
		return fmt.Errorf("the token expired at %s; get a new one with `votefs token` on a node of the cluster", t.expiry.UTC().Format(time.RFC3339))
	}
	return nil
}

func (t token) appendClaims(b []byte) []byte {
	milliseconds := binary.LittleEndian.AppendUint64(nil, uint64(t.expiry.UnixMilli()))
	b = append(b, t.fingerprint[:]...)
	b = append(b, milliseconds[:expirySize]...)
	return append(b, t.address...)
}

// String ends in a checksum, so that a typing mistake is called one and does
// not send the joiner to some other address.
func (t token) String() string {
	b := t.appendClaims(append([]byte(nil), t.mac[:]...))
	return tokenPrefix + tokenEncoding.EncodeToString(binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b)))
}

func parseToken(text string) (token, error) {
	// Mail, chat and editors add quotes, line breaks and capitals. The checksum catches any real loss.
	text = strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, text)
	body, ok := strings.CutPrefix(text, tokenPrefix)
	b, err := tokenEncoding.DecodeString(body)
	if !ok || err != nil || len(b) <= 2*digestSize+expirySize+crc32.Size {
		return token{}, errDamagedToken
	}
	b, sum := b[:len(b)-crc32.Size], b[len(b)-crc32.Size:]
	if crc32.ChecksumIEEE(b) != binary.LittleEndian.Uint32(sum) {
		return token{}, errDamagedToken
	}
	var t token
	var milliseconds [8]byte
	b = b[copy(t.mac[:], b):]
	b = b[copy(t.fingerprint[:], b):]
	b = b[copy(milliseconds[:expirySize], b):]
	t.expiry = time.UnixMilli(int64(binary.LittleEndian.Uint64(milliseconds[:])))
	t.address = string(b)
	return t, nil
}

// A token is checked only by the node that issued it, so that is where it is revoked, and no quorum is needed.

const revokedFile = "revoked.json"

type revocations struct {
	// Rounds counts the times that all tokens have been revoked. It goes into each later token's MAC.
	Rounds uint64 `json:"rounds"`
	// Tokens has the expiry of each one that was revoked alone, by its MAC.
	Tokens map[string]time.Time `json:"tokens"`
}

func (a *Agent) revocations() (r revocations, err error) {
	r.Tokens = map[string]time.Time{}
	_, err = a.dir.Load(revokedFile, &r)
	return r, err
}

// Revoke keeps a token of this node's from admitting any more nodes.
func (a *Agent) Revoke(text string) error {
	t, err := parseToken(text)
	if err != nil {
		return err
	}
	if t.fingerprint != fingerprint(a.identity.public) {
		if issuer, ok := a.catalog.Load().issuerOf(t); ok {
			return fmt.Errorf("node %s issued that token, and only it checks it; run this there", issuer.Name)
		}
		return errors.New("no node of this cluster issued that token, so it admits nobody here")
	}
	return a.amendRevocations(func(r *revocations) { r.Tokens[hex.EncodeToString(t.mac[:])] = t.expiry })
}

// RevokeAll revokes every token that this node has issued so far.
func (a *Agent) RevokeAll() error {
	return a.amendRevocations(func(r *revocations) {
		r.Rounds++
		clear(r.Tokens)
	})
}

func (a *Agent) amendRevocations(change func(*revocations)) error {
	const keptAfterExpiry = 366 * 24 * time.Hour // for a clock that is set back
	a.revokeMu.Lock()
	defer a.revokeMu.Unlock()
	r, err := a.revocations()
	if err != nil {
		return err
	}
	maps.DeleteFunc(r.Tokens, func(_ string, expiry time.Time) bool { return time.Since(expiry) > keptAfterExpiry })
	change(&r)
	return a.dir.Save(revokedFile, r)
}

func (r revocations) has(t token) bool {
	_, revoked := r.Tokens[hex.EncodeToString(t.mac[:])]
	return revoked
}
