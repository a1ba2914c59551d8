package membership

import (
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func TestARemovedNodeLosesItsOpenStreams(t *testing.T) {
	c, a := newCluster(t)
	b := c.open(Config{Name: "b"})
	check(t, b.Join(t.Context(), c.token(a)))
	opened := make(chan struct{})
	hold := grpc.StreamDesc{StreamName: "Hold", ServerStreams: true, Handler: func(_ any, stream grpc.ServerStream) error {
		close(opened)
		<-stream.Context().Done()
		return nil
	}}
	b.Server().RegisterService(&grpc.ServiceDesc{ServiceName: "test.Hold", Streams: []grpc.StreamDesc{hold}}, nil)
	check(t, b.Serve(c.commit))
	gone := c.join(a, Config{Name: "gone"})
	conn := dialAs(t, gone, b)
	stream, err := conn.NewStream(t.Context(), &hold, "/test.Hold/Hold", grpc.WaitForReady(true))
	check(t, err)
	<-opened

	wantError(t, a.Remove(t.Context(), "a"), "cannot remove itself")
	check(t, a.Remove(t.Context(), "gone"))
	if err := stream.RecvMsg(nil); status.Code(err) != codes.Unavailable {
		t.Errorf("the open stream ended with %v", err)
	}
	eventually(t, "its new calls are refused", func() bool {
		_, err := invoke(t.Context(), conn, exchangeMethod, nil)
		return status.Code(err) == codes.PermissionDenied
	})
}

func TestEachGenerationOfANameStartsAboveTheLast(t *testing.T) {
	c, a := newCluster(t)
	first := c.join(a, Config{Name: "b", Segment: "far", Role: Weak})
	replacement := c.open(Config{Name: "b", Replace: true})
	eventually(t, "b answers", func() bool { return a.answers(t.Context(), "b") })
	wantError(t, replacement.Join(t.Context(), c.token(a)), "still answers")
	first.Close()
	wantError(t, c.open(Config{Name: "x", Replace: true}).Join(t.Context(), c.token(a)), "no node called")
	wantError(t, c.open(Config{Name: "b", Segment: "near", Replace: true}).Join(t.Context(), c.token(a)), "--segment far")

	check(t, replacement.Join(t.Context(), c.token(a)))
	check(t, replacement.Serve(c.commit))
	if self := replacement.Self(); self.Segment != "far" || self.Role != Weak {
		t.Errorf("the replacement is %+v", self)
	}
	eventually(t, "the replacement is up", func() bool { return a.Up("b") })
	replacement.Close()
	check(t, a.Remove(t.Context(), "b"))
	third := c.join(a, Config{Name: "b"})
	const manyRestarts = 1_000_000
	if one, two, three := first.dir.Incarnation(), replacement.dir.Incarnation(), third.dir.Incarnation(); two < one+manyRestarts || three < two+manyRestarts {
		t.Errorf("the three generations start at %d, %d and %d", one, two, three)
	}
}

func TestContainersNeverShareAnIDOrANumber(t *testing.T) {
	c, a := newCluster(t)
	b := c.join(a, Config{Name: "b"})
	first, err := a.AddContainer(t.Context(), "/p", "a")
	check(t, err)
	again, err := b.AddContainer(t.Context(), "/p", "b")
	if check(t, err); again != first {
		t.Errorf("asking again gave %+v, not %+v", again, first)
	}
	check(t, b.RemoveContainer(t.Context(), first.ID))
	wantError(t, a.FinishContainer(t.Context(), first.ID), "was removed")

	c.stored = nil // as a recovery of the root container may leave it
	second, err := b.AddContainer(t.Context(), "/p", "b")
	if check(t, err); second.ID == first.ID || second.Number == first.Number {
		t.Errorf("%+v came after %+v", second, first)
	}
	eventually(t, "a has heard", func() bool {
		return a.ContainerRemoved(first.ID) && slices.Equal(a.Containers(), []ContainerRecord{second})
	})
}

func TestContainersCanComeAndGoForEver(t *testing.T) {
	c := &catalog{Format: NewestLevel}
	lasting, _ := c.add(ContainerRecord{}, "x")
	ids := map[string]bool{}
	for range 3 * lastContainerNumber {
		made, err := c.add(ContainerRecord{}, "x")
		if err != nil || ids[made.ID] || made.Number == lasting.Number || made.Number == 0 || made.Number > lastContainerNumber || c.hasRemoved(made.ID) {
			t.Fatalf("after %d came %+v, %v", len(ids), made, err)
		}
		ids[made.ID] = true
		c.remove(made.ID)
	}
	for id := range ids {
		if !c.hasRemoved(id) {
			t.Fatalf("%s is not known to be removed", id)
		}
	}
	if c.hasRemoved(lasting.ID) || c.hasRemoved("root") || len(c.Removed) > namedRemovals {
		t.Errorf("the catalog is %+v", c)
	}
}
