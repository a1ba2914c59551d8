package membership

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"time"
)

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
