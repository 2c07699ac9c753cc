package web

import (
	"regexp"
	"strings"
	"sync"

	"github.com/txbus/txbus/bus"
)

// Between a coordinator and a branch, keys go without their branch. The page puts it back, so that a key reads the same everywhere.

// quoted matches a value in a message's text. A name has no white space, but may have quotes.
const quoted = `"(?:[^"\\]|\\.)*"`

// operations matches a value, or a verb with the name after it. Its group is that name if it is a key's, or a prefix.
var operations = sync.OnceValue(func() *regexp.Regexp {
	var keyed, others []string
	for _, v := range bus.Verbs() {
		switch spec := v.Spec(); spec.Target {
		case bus.TargetKey, bus.TargetPrefix:
			keyed = append(keyed, spec.Name)
		case bus.TargetIdempotencyKey, bus.TargetSubject:
			others = append(others, spec.Name)
		case bus.TargetTransaction, bus.TargetFeed:
		}
	}
	return regexp.MustCompile(quoted + `|(?:^| )(?:(?:` + strings.Join(keyed, "|") + `) (\S*)|(?:AS|` + strings.Join(others, "|") + `) \S*)`)
})

var (
	holds     = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(quoted + `|\d held on (\S+)`) })
	plainText = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^\S+\s+(\S+)`) })
)

// withBranch puts a branch before what the group of a pattern matches.
func withBranch(text, branch string, pattern *regexp.Regexp) string {
	var b strings.Builder
	done := 0
	for _, match := range pattern.FindAllStringSubmatchIndex(text, -1) {
		if name := match[2]; name >= 0 {
			b.WriteString(text[done:name] + branch + ".")
			done = name
		}
	}
	return b.String() + text[done:]
}
