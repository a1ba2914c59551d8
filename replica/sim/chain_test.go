package sim

import (
	"testing"
	"time"
)

func TestAFullCopyHoldsUpNoLargeWrite(t *testing.T) {
	for _, full := range "bc" {
		scenario(t, 4, layoutOf("ccc", 2, 2), func(s *stage) {
			s.node(full).disk.Fill()
			for i := range 12 {
				time.Sleep(time.Second)
				began := time.Now()
				s.writeBulk('d', 1, 1)
				if took := time.Since(began); took > time.Second {
					s.t.Errorf("with %c full, write %d took %v", full, i, took)
				}
			}
		})
	}
}
