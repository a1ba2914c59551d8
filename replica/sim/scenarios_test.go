package sim

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"votefs/replica/session"
	"votefs/store/record"
)

// scenario runs a script on a quiet cluster that has the given rules, on nodes a, b and so on.
func scenario(t *testing.T, nodes int, rules *record.Rules, script func(s *stage)) {
	synctest.Test(t, func(t *testing.T) {
		s := &stage{newCluster(t, 1, 1, nodes-1, &marks{counts: map[string]int{}})}
		defer s.shutDown()
		for _, n := range s.nodes {
			n.segment = "" // before any starts, since each reads the segments of all
		}
		for _, n := range s.nodes {
			s.start(n, false)
		}
		s.must(s.setRules(s.nodes[0].container, rules, time.Minute))
		s.await("the rules", s.healthy)
		script(s)
	})
}

// layoutOf gives one vote to a node for each letter of kinds: c for a copy, w for a witness.
func layoutOf(kinds string, r, w uint32) *record.Rules {
	rules := &record.Rules{R: r, W: w}
	for i, kind := range kinds {
		rules.Members = append(rules.Members, &record.Member{Node: string(rune('a' + i)), Votes: 1, Witness: kind == 'w'})
	}
	return rules
}

type stage struct{ *cluster }

func (s *stage) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *stage) node(name rune) *node { return s.nodes[name-'a'] }

// only leaves just the named nodes running, after long enough for absent ones to miss what follows.
func (s *stage) only(names string, holdRepair bool) {
	time.Sleep(time.Second)
	for _, n := range s.running() {
		s.crash(n)
	}
	for _, name := range names {
		s.start(s.node(name), holdRepair)
	}
}

// use runs f with a session of its own, for ten seconds at most.
func (s *stage) use(on rune, options session.Options, f func(context.Context, *session.Session) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	user := s.node(on).container.NewSession("script", options)
	err := f(ctx, user)
	if closing := user.Close(ctx); err == nil {
		err = closing
	}
	return err
}

func (s *stage) write(on rune, key, value string) error {
	return s.use(on, session.Options{}, func(ctx context.Context, user *session.Session) error {
		p := user.NewPayload([]byte(value))
		return user.Run(ctx, func(tx *session.Tx) error {
			tx.Put(key, session.Entry{Payloads: []*session.Ref{tx.Add(p)}})
			return nil
		})
	})
}

// read returns the payload of key, "absent", or "waits".
func (s *stage) read(on rune, key string, options session.Options) string {
	value := "absent"
	if err := s.use(on, options, func(ctx context.Context, user *session.Session) error {
		for {
			var e session.Entry
			if err := user.Run(ctx, func(tx *session.Tx) error { e, _ = tx.Get(key); return nil }); err != nil || e.Payloads == nil {
				return err
			}
			data, err := user.ReadPayloads(ctx, e.Payloads)
			if err == nil {
				value = string(data[0])
			}
			if !errors.Is(err, session.ErrGone) {
				return err
			}
		}
	}); errors.Is(err, context.DeadlineExceeded) {
		return "waits"
	} else if err != nil {
		s.t.Fatal(err)
	}
	return value
}

func (s *stage) expect(on rune, key, want string) {
	s.t.Helper()
	if got := s.read(on, key, session.Options{}); got != want {
		s.t.Errorf("%s on %c: got %s, want %s", key, on, got, want)
	}
}

// Witnesses 3.3: of three copies and two witnesses, three are up, and one of those has version 15.
// The file is served exactly when that one is a copy. A file that nobody missed is always served.
func TestTheSevenCasesOfTheWitnessPaper(t *testing.T) {
	for _, c := range []struct{ name, obsolete, writers, want string }{
		{"12, 12, 15", "ab", "cde", "15"},
		{"12, 12, 15w", "ab", "dce", "waits"},
		{"12, 12w, 15", "ad", "bce", "15"},
		{"12, 12w, 15w", "ad", "ebc", "waits"},
		{"12w, 12, 15", "da", "cbe", "15"},
		{"12w, 12, 15w", "ea", "dbc", "waits"},
		{"12w, 12w, 15", "de", "abc", "15"},
	} {
		t.Run(c.name, func(t *testing.T) {
			scenario(t, 5, layoutOf("cccww", 3, 3), func(s *stage) {
				s.must(errors.Join(s.write('a', "file", "12"), s.write('a', "other", "unchanged")))
				current := rune(c.writers[0])
				s.only(c.writers, true)
				s.must(s.write(current, "file", "15"))
				s.only(c.obsolete+string(current), true)
				s.expect(current, "file", c.want)
				s.expect(rune(c.obsolete[0]), "file", c.want)
				s.expect(current, "other", "unchanged")
			})
		})
	}
}

func TestAReadQuorumAloneReadsWhatIsCurrent(t *testing.T) {
	scenario(t, 5, layoutOf("ccccc", 2, 4), func(s *stage) {
		s.must(s.write('a', "file", "old"))
		s.only("abcd", true)
		s.must(s.write('a', "file", "new"))
		s.only("de", true)
		s.expect('e', "file", "new")
		if err := s.write('e', "file", "newer"); !errors.Is(err, session.ErrReadOnly) {
			s.t.Errorf("a write gave %v", err)
		}
		for _, options := range []session.Options{{}, {Stale: true}} {
			s.must(s.use('e', options, func(ctx context.Context, user *session.Session) error {
				err := user.Run(ctx, func(*session.Tx) error { return nil })
				if total, _ := user.Space(); total == 0 {
					s.t.Errorf("with %+v, the container has no size", options)
				}
				return err
			}))
		}
		s.only("e", true)
		s.expect('e', "file", "waits")
		if got := s.read('e', "file", session.Options{Stale: true}); got != "old" {
			s.t.Errorf("a stale read of an obsolete copy gave %s", got)
		}
	})
}

func TestAWitnessStandsInForACopyAndStepsBack(t *testing.T) {
	rules := layoutOf("ccw", 2, 2)
	rules.UpgradeAfterNs = int64(time.Minute)
	scenario(t, 3, rules, func(s *stage) {
		s.must(s.write('a', "file", "data"))
		expect := func(after time.Duration, witness bool) {
			time.Sleep(after)
			if state := s.node('c').store.State(); s.newest().Rules.Member("c").Witness != witness || (state.Wanted == 1) != witness {
				s.t.Fatalf("witness should be %v: %+v", witness, state)
			}
		}
		s.crash(s.node('b'))
		expect(50*time.Second, true)
		expect(20*time.Second, false)
		s.start(s.node('b'), false)
		expect(10*time.Second, true)
	})
}

func TestRecoveryKeepsWhatAnySurvivorHas(t *testing.T) {
	scenario(t, 5, layoutOf("ccccc", 3, 3), func(s *stage) {
		for _, writers := range []string{"acd", "bde", "cde"} {
			s.only(writers, true)
			s.must(s.write('d', "by "+writers, "kept"))
		}
		s.only("ab", false)
		time.Sleep(2 * time.Second)
		s.must(s.node('a').container.Recover(context.Background()))
		for key, want := range map[string]string{"by acd": "kept", "by bde": "kept", "by cde": "absent"} {
			s.expect('a', key, want)
		}
		s.must(s.write('b', "after", "kept"))

		// A lost node that comes back after all disturbs nothing, and keeps what only it has.
		s.start(s.node('c'), false)
		time.Sleep(time.Minute)
		s.expect('a', "after", "kept")
		if got := s.read('c', "by cde", session.Options{Stale: true}); got != "kept" {
			s.t.Errorf("the lost node has %s", got)
		}
	})
}

// The lost node has committed nothing beyond the survivor's commit point, so it has not forked.
func TestALostNodeKeepsWhatFellInASurvivorsHole(t *testing.T) {
	scenario(t, 3, layoutOf("ccc", 2, 2), func(s *stage) {
		s.only("bc", true)
		s.must(s.write('c', "file", "kept"))
		s.only("ab", true)
		s.must(s.write('b', "other", "data"))
		s.only("a", false)
		time.Sleep(2 * time.Second)
		s.must(s.node('a').container.Recover(context.Background()))
		s.expect('a', "file", "absent")

		s.start(s.node('c'), false)
		time.Sleep(time.Minute)
		if got := s.read('c', "file", session.Options{Stale: true}); got != "kept" {
			s.t.Errorf("the lost node has %s", got)
		}
	})
}

func TestAFalseProofForksAndBothSidesAreKept(t *testing.T) {
	// The sides meet again either before or after each has shrunk the block to itself.
	for _, apart := range []time.Duration{0, 5 * time.Second} {
		t.Run(apart.String(), func(t *testing.T) { fork(t, apart) })
	}
}

func fork(t *testing.T, apart time.Duration) {
	rules := layoutOf("cc", 0, 0)
	rules.Protocol = record.Protocol_DYNAMIC_GHOSTS
	scenario(t, 2, rules, func(s *stage) {
		s.cut(s.node('a'), true, true, 1)
		s.believe(true)
		s.must(errors.Join(s.write('a', "file", "of a"), s.write('b', "file", "of b")))
		time.Sleep(apart)
		s.believe(false)
		s.net.set(func() { clear(s.net.cuts) })
		for range 2 {
			time.Sleep(time.Minute)
			for _, name := range "ab" {
				if got := s.read(name, "file", session.Options{Stale: apart == 0}); got != fmt.Sprintf("of %c", name) {
					s.t.Errorf("%c has %s", name, got)
				}
				status := s.node(name).container.Status(context.Background(), "")
				if status.Healthy() || !status.Representatives[0].Forked && !status.Representatives[1].Forked {
					s.t.Errorf("%c does not see the fork: %+v", name, status)
				}
			}
			s.only("ab", false)
		}
	})
}

func TestTheCoordinatorMovesAwayFromASlowLink(t *testing.T) {
	scenario(t, 3, layoutOf("ccc", 2, 2), func(s *stage) {
		coordinator := func() string { return s.nodes[0].container.Status(context.Background(), "").Coordinator }
		slow := coordinator()
		s.net.set(func() { s.net.distant = slow })
		time.Sleep(15 * time.Second)
		settled := coordinator()
		if time.Sleep(time.Minute); settled == slow || settled == "" || coordinator() != settled {
			s.t.Errorf("%s is slow; the coordinator was %q and then %q", slow, settled, coordinator())
		}
	})
}

func TestADynamicBlockShrinksToTheLastCopy(t *testing.T) {
	rules := layoutOf("ccccc", 0, 0)
	rules.Protocol = record.Protocol_DYNAMIC
	scenario(t, 5, rules, func(s *stage) {
		for _, name := range "edcb" {
			s.crash(s.node(name))
			time.Sleep(5 * time.Second)
			s.must(s.write('a', "file", fmt.Sprintf("after %c", name)))
		}
		s.only("bcde", false)
		s.expect('b', "file", "waits")
		s.start(s.node('a'), false)
		s.expect('b', "file", "after b")
		s.await("the block to grow again", s.healthy)
	})
}
