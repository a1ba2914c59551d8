package membership

import (
	"log/slog"
	"testing"

	"votefs/membership/datadir"
)

func TestALocalCatalogNeverGoesBackAndKeepsItsOwnAddress(t *testing.T) {
	dir, err := datadir.Open(t.TempDir())
	check(t, err)
	defer dir.Close()
	first, changes := fixedCatalog(), 0
	self := first.Members[0]
	l := &localCatalog{dir: dir, key: self.Key, address: self.Address, log: slog.New(slog.DiscardHandler), onChange: func(_, _ *catalog) { changes++ }}
	check(t, l.adopt(first.successor().withAddresses(self.movedTo("10.0.0.9:1"))))
	check(t, l.adopt(first))
	if got := l.self(); changes != 1 || l.Load().Version != first.Version+1 || got.Address != self.Address || got.Moves != 2 {
		t.Errorf("after %d changes the catalog is %s", changes, l.Load().encode())
	}
	without := l.Load().successor()
	without.Members = without.Members[1:]
	wantError(t, l.adopt(without), "does not list this node")
}
