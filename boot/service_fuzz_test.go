package boot

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
)

type document struct{ text []byte }

func (d *document) Load(_ string, value any) (bool, error) {
	return true, json.Unmarshal(d.text, value)
}

func (d *document) Save(_ string, value any) (err error) {
	d.text, err = json.Marshal(value)
	return err
}

// FuzzService starts a service on any record, and gives it any request and any reply. It must not panic,
// vote in an incarnation that it was told is dead, or save what it cannot load.
func FuzzService(f *testing.F) {
	const declared = `{"incarnation":2,"version":2,"needed":true,"terms":{"proof":"majority","grantors":["a","b","c"]}}`
	f.Add([]byte(`{"format":1,"records":{"a":`+declared+`}}`), []byte(`{"records":{"b":`+declared+`},"renew":true,"all":true,"saved":true,"granted":true}`))
	f.Add([]byte(`{}`), []byte(`{"records":{"a":{"dead":7,"by":"fence"},"c":`+declared+`},"refuse":"c","probe":"c"}`))
	f.Add([]byte(`{}`), []byte(`{"records":{"b":{"incarnation":1,"terms":{"proof":"trusted","anchor":"x"}}},"report":true}`))
	f.Add([]byte(`{}`), []byte(`{"records":{"a":{"dead":18446744073709551615}}}`))
	f.Fuzz(func(t *testing.T, saved, message []byte) {
		synctest.Test(t, func(t *testing.T) {
			began, silent := time.Now(), errors.New("no answer")
			config := Config{
				Node: "a", Incarnation: 1, Disk: &document{saved},
				Nodes:    func() []NodeInfo { return []NodeInfo{{Name: "a"}, {Name: "b"}, {Name: "c"}} },
				Up:       func(string) bool { return true },
				Conn:     func(string) (grpc.ClientConnInterface, error) { return nil, silent },
				Settings: func(string) Settings { return Settings{} },
				Needed:   func() bool { return true },
				Named:    func() map[string]uint64 { return nil },
				Clock:    func() time.Duration { return time.Hour + time.Since(began) },
				Ping:     func(context.Context, string) error { return silent },
			}
			s, err := New(config)
			if err != nil {
				return
			}
			s.Start()
			var req anyRequest
			if json.Unmarshal(message, &req) != nil {
				req = anyRequest{}
			}
			_, _ = s.serve(t.Context(), "b", message)
			if r := new(exchangeReply); json.Unmarshal(message, r) == nil {
				s.conclude(s.cluster.peers["b"], callTimes{config.Clock(), config.Clock()}, 1, r, nil)
			}
			for range 4 {
				if time.Sleep(time.Second); s.Incarnation() != 0 && s.Incarnation() <= req.Records["a"].Dead {
					t.Errorf("it lives in incarnation %d", s.Incarnation())
				}
			}
			s.Close()
			if _, err := loadRecords(s.env, config.Disk, nil); err != nil {
				t.Error(err)
			}
		})
	})
}
