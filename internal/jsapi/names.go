package jsapi

import "strings"

// StreamName returns the name of one of a deployment's streams. It joins with ~, which no prefix or branch has, so two
// deployments never share a name.
func StreamName(kind, prefix string) string {
	if prefix == "" {
		return kind
	}
	return kind + "~" + strings.ReplaceAll(prefix, ".", "~")
}

// LogStream returns the name of a branch's log.
func LogStream(prefix, branch string) string { return StreamName("TXBUS", prefix) + "~" + branch }

// PrefixOfLog returns the prefix in a stream's name, and reports whether that is a log's.
func PrefixOfLog(stream string) (prefix string, ok bool) {
	parts := strings.Split(stream, "~")
	if len(parts) < 2 || parts[0] != "TXBUS" {
		return "", false
	}
	return strings.Join(parts[1:len(parts)-1], "."), true
}

// EventsStream returns the name of the stream of a deployment's events.
func EventsStream(prefix string) string { return StreamName("TXBUS-EVENTS", prefix) }

// ChangesStream returns the name of the stream of a deployment's changes.
func ChangesStream(prefix string) string { return StreamName("TXBUS-CHANGES", prefix) }
