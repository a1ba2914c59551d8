package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"
)

func TestAnErrorKeepsItsKindAndTextAcrossTheSocket(t *testing.T) {
	refusals := map[string]error{
		"plain":   errors.New("the disk is on fire"),
		"kind":    ErrNotFound.Errorf("no %s", "/x"),
		"wrapped": fmt.Errorf("cannot remove /x: %w", ErrNotEmpty.Errorf("it has files")),
		"nested":  ErrUnfinished.Errorf("half made (%w)", ErrUnavailable.Errorf("no quorum")),
	}
	client := Client{DataDir: t.TempDir()}
	socket, err := Serve(client.DataDir,
		DownNode.By(func(_ context.Context, name string) (Outcome, error) { return Outcome{}, refusals[name] }),
		func(mux *http.ServeMux) { // as the first release refuses
			mux.HandleFunc("POST /node-remove", func(w http.ResponseWriter, _ *http.Request) {
				http.Error(w, "no", http.StatusUnprocessableEntity)
			})
		})
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	for name, want := range map[string]Kind{"plain": ErrFailed, "kind": ErrNotFound, "wrapped": ErrNotEmpty, "nested": ErrUnfinished} {
		_, err := DownNode.Call(t.Context(), client, name)
		if !errors.Is(err, want) || errors.Is(err, ErrUnavailable) || err.Error() != refusals[name].Error() {
			t.Errorf("%s: got %q of kind %s, want %q of kind %s", name, err, kindOf(err), refusals[name], want)
		}
	}
	if _, err := RemoveNode.Call(t.Context(), client, "a"); !errors.Is(err, ErrFailed) {
		t.Errorf("a refusal without a kind gave %v", err)
	}
	if _, err := GetLocks.Call(t.Context(), client, "/"); !errors.Is(err, ErrUnsupported) {
		t.Errorf("an operation that the node lacks gave %v", err)
	}
}
