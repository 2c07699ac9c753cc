package bus

import (
	"fmt"
	"regexp"
	"strconv"
)

// Version is that of the protocol between nodes and Go clients. It grows with every release that changes a frame or its meaning.
// Programs of different versions do not work together.
//
// Two things stay the same in all versions, so that any two can tell each other apart. A frame is an array that starts with its version
// and its sender's name. And the answer to one of another version is text that starts with ERROR, and ends as a VersionError does.
const Version = 2

// VersionError is the error for a frame of another Version.
type VersionError struct {
	Version uint64
	From    string
}

func (e *VersionError) Error() string {
	return fmt.Sprintf("the frame has protocol version %d, and this program reads version %d", e.Version, Version)
}

var versionRefusal = regexp.MustCompile(`^ERROR .*this program reads version (\d{1,9})$`)

// RefusingVersion returns the sender's protocol version if a text answer refuses a frame for its version, and otherwise zero.
func RefusingVersion(answer []byte) uint64 {
	match := versionRefusal.FindSubmatch(answer)
	if match == nil {
		return 0
	}
	version, _ := strconv.ParseUint(string(match[1]), 10, 64) // nine digits fit
	return version
}
