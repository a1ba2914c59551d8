package workload

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
)

func source(name string) *rand.ChaCha8 { return rand.NewChaCha8(sha256.Sum256([]byte(name))) }

// anySize is mostly small, and now and then spans blocks.
func anySize(id string) int {
	random := rand.New(source(id))
	if random.IntN(16) == 0 {
		return 64 + random.IntN(150_000)
	}
	return 64 + random.IntN(3000)
}

// line returns the size bytes that the operation id writes: its ID, noise, and a newline.
func line(id string, size int) []byte {
	noise := make([]byte, size/2)
	_, _ = source(id).Read(noise)
	return append(hex.AppendEncode([]byte(id+" "), noise)[:size-1], '\n')
}

// author returns the operation that wrote data, provided that data is exactly what it wrote.
func author(data []byte, size func(id string) int) (string, error) {
	name, _, _ := bytes.Cut(data, []byte(" "))
	if id := string(name); bytes.Equal(data, line(id, size(id))) {
		return id, nil
	}
	return "", fmt.Errorf("nobody wrote the %d bytes that start %.40q", len(data), data)
}
