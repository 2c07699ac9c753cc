package harness

import (
	"crypto/sha256"
	"encoding/binary"
	"os"
	"testing"
	"time"
)

// Redate returns a copy of a backup that says that it was taken at another time. It goes by the format in docs/internals/backup-format.md.
func Redate(t testing.TB, path string, taken time.Time) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	const firstBlock, checkBytes = 12, 8
	binary.BigEndian.PutUint64(data[firstBlock+4+2:], uint64(taken.UnixNano())) // after the length, and the msgpack headers of an array and a number
	for at := firstBlock; at < len(data); at += checkBytes {
		at += 4 + int(binary.BigEndian.Uint32(data[at:]))
		sum := sha256.Sum256(data[:at])
		copy(data[at:], sum[:checkBytes])
	}
	return File(t, "redated.txbus", string(data))
}
