package nettest

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"votefs/boot"
	"votefs/cmd/e2e/harness"
	"votefs/membership"
	"votefs/replica/wire"
)

const (
	joinMethod = "/votefs.Membership/Join"
	callMethod = "/votefs.replica.v1/Call"
)

// methods lists all that a node registers.
func methods(t *testing.T) (names []string) {
	n := openNode(t, "x")
	new(boot.Service).Register(n.Server(), n.Caller)
	for service, info := range n.Server().GetServiceInfo() {
		for _, method := range info.Methods {
			names = append(names, "/"+service+"/"+method.Name)
		}
	}
	return names
}

func seedOf(t *testing.T, c *harness.Cluster, i int) []byte {
	var document struct{ Data []byte }
	text, err := os.ReadFile(filepath.Join(c.Data(i), "key.json"))
	check(t, err)
	check(t, json.Unmarshal(text, &document))
	return document.Data
}

// holding returns TLS settings that present a key as a node would.
func holding(t *testing.T, seed []byte) *tls.Config {
	key := ed25519.NewKeyFromSeed(seed)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: fmt.Sprintf("votefs protocol %d-%[1]d", membership.ProtocolVersion)}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	return &tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
}

// try sends one message on a new connection, which is plain TCP if config is nil.
func try(t *testing.T, address string, config *tls.Config, method string, request proto.Message) error {
	security := insecure.NewCredentials()
	if config != nil {
		security = credentials.NewTLS(config)
	}
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(security), grpc.WithNoProxy())
	check(t, err)
	defer func() { _ = conn.Close() }()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	return conn.Invoke(ctx, method, request, &wire.EmptyReply{})
}

func TestOutsidersCanReadAndChangeNothing(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 2, harness.Options{})
	gone := c.Add("--role", "client")
	c.Stop(gone)
	if r := c.Run(0, "node", "remove", c.Name(gone)); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	member, stranger := holding(t, seedOf(t, c, 1)), holding(t, make([]byte, ed25519.SeedSize))
	impostor, dated := member.Clone(), member.Clone()
	impostor.Certificates = []tls.Certificate{{Certificate: member.Certificates[0].Certificate, PrivateKey: stranger.Certificates[0].PrivateKey}}
	dated.MaxVersion = tls.VersionTLS12
	found := &wire.Envelope{Container: "planted", Request: &wire.Request{Create: true}}
	planted := filepath.Join(c.Data(0), "containers", "planted")
	want := func(who string, config *tls.Config, method string, request proto.Message, code codes.Code) {
		t.Helper()
		if err := try(t, c.Address(0), config, method, request); status.Code(err) != code {
			t.Errorf("%s calls %s: %v, want %v", who, method, err, code)
		}
	}

	// A method that nobody registered shows that the refusal does not depend on the list.
	for _, method := range append(methods(t), "/votefs.Future/Call") {
		refusal := codes.PermissionDenied
		if method == joinMethod {
			refusal = codes.FailedPrecondition
		}
		want("a stranger", stranger, method, found, refusal)
		want("a removed node", holding(t, seedOf(t, c, gone)), method, found, refusal)
		want("a member's certificate without its key", impostor, method, found, codes.Unavailable)
		want("TLS 1.2", dated, method, found, codes.Unavailable)
		want("no certificate", &tls.Config{InsecureSkipVerify: true}, method, found, codes.Unavailable)
		want("no TLS", nil, method, found, codes.Unavailable)
	}
	want("a stranger, with 64 KiB,", stranger, joinMethod, wrapperspb.Bytes(make([]byte, 64<<10)), codes.Unavailable)
	want("a member, with 64 KiB,", member, joinMethod, wrapperspb.Bytes(make([]byte, 64<<10)), codes.FailedPrecondition)
	want("a member, with over 32 MiB,", member, callMethod, wrapperspb.Bytes(make([]byte, 32<<20)), codes.ResourceExhausted)
	if _, err := os.Stat(planted); err == nil || len(c.Status(0).Nodes) != 2 {
		t.Errorf("an outsider has made %s, or changed the nodes: %v", planted, c.Status(0).Nodes)
	}
	want("a member", member, callMethod, found, codes.OK)
	_, err := os.Stat(planted)
	check(t, err)
	wantShared(t, c, 0, 1)
}

func TestAnExpiredTokenIsRefusedAndNoSecretIsShown(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 1, harness.Options{})
	b := c.Add("--http", onPort(c, 1, 17480))
	c.WaitHealthy()
	good, expired := c.Token(b), c.Token(b, "--ttl", "1ms")
	shown := ""
	for token, phrase := range map[string]string{expired: "the token expired", good[:len(good)-9]: "cut short", good: "belongs to another node"} {
		r := harness.Run(t, "serve", "--data", t.TempDir(), "--name", "a", "--listen", onPort(c, 0, 0), "--join", token)
		if shown += r.Stdout + r.Stderr; r.Code == 0 || !strings.Contains(r.Stderr, phrase) {
			t.Errorf("want a refusal that says %q: %+v", phrase, r)
		}
	}
	for _, command := range []string{"status", "status --json", "node list", "container list", "segments"} {
		r := c.Run(b, strings.Fields(command)...)
		if shown += r.Stdout + r.Stderr; r.Stdout == "" {
			t.Errorf("%s: %+v", command, r)
		}
	}
	for _, path := range []string{"/", "/view.json", "/metrics", "/healthz"} {
		response, err := http.Get("http://" + onPort(c, b, 17480) + path)
		check(t, err)
		body, err := io.ReadAll(response.Body)
		check(t, err)
		check(t, response.Body.Close())
		shown += string(body)
	}
	// The founder prints a token for its operator on standard output, which the harness mixes with the log.
	for line := range strings.Lines(c.Log(0) + c.Log(b)) {
		if !strings.HasPrefix(line, "    votefs serve --join ") {
			shown += line
		}
	}
	secrets := []string{"votefs1"}
	for i := range c.Size() {
		seed := seedOf(t, c, i)[:30]
		secrets = append(secrets, string(seed), base64.StdEncoding.EncodeToString(seed), hex.EncodeToString(seed), strings.Trim(fmt.Sprintf("%d", seed), "[]"))
	}
	for _, secret := range secrets {
		if strings.Contains(shown, secret) {
			t.Errorf("%q is in:\n%s", secret, shown)
		}
	}
}
