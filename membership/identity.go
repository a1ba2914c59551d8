package membership

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"votefs/membership/datadir"
)

const keyFile = "key.json"

// identity is a node's key, and the certificates that carry it through TLS.
type identity struct {
	private      ed25519.PrivateKey
	public       ed25519.PublicKey
	versions     versions                      // all that this release can speak
	certificates map[versions]*tls.Certificate // one for each level that the cluster may be at
}

// party is what TLS has proved of the other end of a connection.
type party struct {
	key      ed25519.PublicKey
	versions versions
}

func (m Member) holdsKey(peer party) error {
	if !peer.key.Equal(m.Key) {
		return fmt.Errorf("%s does not hold the key of node %s", m.Address, m.Name)
	}
	return nil
}

// loadIdentity makes a key on first use. The key outlives a failed join, which
// is how the cluster knows a second try for the same node.
func loadIdentity(dir *datadir.Dir) (identity, error) {
	var seed []byte
	found, err := dir.Load(keyFile, &seed)
	if err == nil && !found {
		seed = make([]byte, ed25519.SeedSize)
		_, _ = rand.Read(seed) // never fails
		err = dir.Save(keyFile, seed)
	}
	if err != nil {
		return identity{}, err
	}
	if len(seed) != ed25519.SeedSize {
		return identity{}, fmt.Errorf("%s is damaged; join again from a new data directory, with --replace", dir.Path(keyFile))
	}
	return newIdentity(ed25519.NewKeyFromSeed(seed), versions{oldestProtocol, ProtocolVersion})
}

func newIdentity(private ed25519.PrivateKey, speaks versions) (identity, error) {
	public, _ := private.Public().(ed25519.PublicKey)
	id := identity{private: private, public: public, versions: speaks, certificates: map[versions]*tls.Certificate{}}
	for v := speaks; v.oldest <= v.newest; v.oldest++ {
		certificate, err := id.certify(v)
		if err != nil {
			return identity{}, err
		}
		id.certificates[v] = certificate
	}
	return id, nil
}

func (id identity) certify(speaks versions) (*tls.Certificate, error) {
	// Peers look only at the key and the name. The dates are RFC 5280's for "never expires".
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: speaks.commonName()},
		NotBefore: time.Unix(0, 0),
		NotAfter:  time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, id.public, id.private)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: id.private}, err
}

// credentials serves either end of a connection. TLS proves that the peer holds
// the key in its certificate, and accept decides whether that key will do.
func (id identity) credentials(speaks func() versions, accept func(party) error) credentials.TransportCredentials {
	return credentials.NewTLS(&tls.Config{
		MinVersion:           tls.VersionTLS13,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return id.certificates[speaks()], nil },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return id.certificates[speaks()], nil },
		ClientAuth:           tls.RequireAnyClientCert,
		// There is no CA to verify a chain against: VerifyConnection pins the key.
		InsecureSkipVerify:          true,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			key := certifiedKey(state.PeerCertificates)
			if key == nil {
				return errors.New("the peer has no ed25519 key")
			}
			return accept(party{key, certifiedVersions(state.PeerCertificates[0])})
		},
	})
}

func certifiedKey(chain []*x509.Certificate) ed25519.PublicKey {
	if len(chain) == 0 {
		return nil
	}
	key, _ := chain[0].PublicKey.(ed25519.PublicKey)
	return key
}

// partyOf describes the other end of a connection that credentials has accepted.
func partyOf(info credentials.AuthInfo) party {
	proof, _ := info.(credentials.TLSInfo)
	chain := proof.State.PeerCertificates
	return party{certifiedKey(chain), certifiedVersions(chain[0])}
}

// callerVersions is what the other end of an incoming call speaks.
func callerVersions(ctx context.Context) versions {
	if caller, ok := peer.FromContext(ctx); ok {
		return partyOf(caller.AuthInfo).versions
	}
	return versions{}
}

// callerKey is the key at the other end of an incoming call, or nil.
func callerKey(ctx context.Context) ed25519.PublicKey {
	caller, ok := peer.FromContext(ctx)
	if !ok {
		return nil
	}
	info, _ := caller.AuthInfo.(credentials.TLSInfo)
	return certifiedKey(info.State.PeerCertificates)
}
