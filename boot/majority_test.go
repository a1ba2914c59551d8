package boot

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"votefs/replica/quorum"
)

// startAlone starts node a of five, which can call none of the others.
func startAlone(t *testing.T, disk Documents) *Service {
	began := time.Now()
	s, err := New(Config{
		Node: "a", Incarnation: 1, Disk: disk,
		Nodes:    func() []NodeInfo { return []NodeInfo{{Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "d"}, {Name: "e"}} },
		Up:       func(string) bool { return true },
		Conn:     func(string) (grpc.ClientConnInterface, error) { return nil, errors.New("no answer") },
		Settings: func(string) Settings { return Settings{} },
		Needed:   func() bool { return false },
		Named:    func() map[string]uint64 { return nil },
		Clock:    func() time.Duration { return time.Hour + time.Since(began) },
	})
	if err != nil {
		t.Fatal(err)
	}
	s.Start()
	return s
}

func TestAGrantorNeverRenewsWhomItHasRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := &document{[]byte("{}")}
		s := startAlone(t, disk)
		defer func() { s.Close() }()
		method := proofMethod{Proof: quorum.ProofMajority, Grantors: []string{"a", "b", "c"}}
		declared := records{"b": {Incarnation: 1, Version: 2, Method: method}}
		renews := func() bool {
			r, err := s.answer("b", anyRequest{refusalRequest: refusalRequest{exchangeRequest: exchangeRequest{Records: declared, Renew: true}}})
			if err != nil {
				t.Fatal(err)
			}
			return r.Granted
		}
		if !renews() {
			t.Fatal("b gets no lease to begin with")
		}
		time.Sleep(leaseTime)
		refusal := refusalRequest{exchangeRequest: exchangeRequest{Records: declared}, Refuse: "b"}
		if r, err := s.answer("c", anyRequest{refusalRequest: refusal}); err != nil || !r.Refused {
			t.Fatalf("asking for a refusal gave %+v, %v", r, err)
		}
		if renews() {
			t.Error("b is renewed after the refusal")
		}
		s.Close()
		if s = startAlone(t, disk); renews() {
			t.Error("b is renewed after a restart")
		}
	})
}
