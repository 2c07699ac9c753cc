package machines

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/txbus/txbus/bus/safe"
	"github.com/txbus/txbus/internal/changes"
	"github.com/txbus/txbus/internal/node"
	"github.com/txbus/txbus/test/sim"
)

func (s *stage) printEvents() {
	all := slices.Concat(s.Disk.Shared[node.Events].Ever, s.Net.Published)
	slices.SortStableFunc(all, func(a, b sim.Stored) int { return int(a.At - b.At) })
	for _, m := range all[s.eventsShown:] {
		s.printf("%s %s %s", m.Header.Get(safe.IDHeader), m.Subject, m.Data)
	}
	s.eventsShown = len(all)
}

func (s *stage) printChanges(branch string) {
	all, err := s.Disk.Changes(branch)
	if err != nil {
		s.t.Fatal(err)
	}
	for _, c := range all {
		s.printf("%s", &c)
	}
}

func (s *stage) watch(branch, request string) {
	s.caller().Ask(subjects.Watch(branch), request, func(text string) {
		var answer changes.Answer
		if err := json.Unmarshal([]byte(text), &answer); err != nil {
			s.t.Fatal(err)
		}
		for _, c := range answer.Changes {
			s.printf("watch: %s", &c)
		}
		if answer.Error != nil {
			s.printf("watch: %s: %s", answer.Error.Code, answer.Error.Message)
		} else {
			s.printf("watch: next %d", answer.Next)
		}
	})
}

func (s *stage) disturbStream(name, how string) {
	stream := &s.Disk.Shared[slices.Index([]string{"events", "changes"}, name)]
	switch word, length, _ := strings.Cut(how, "="); word {
	case "full":
		stream.FullUntil = s.Now() + s.duration(length)
	case "mute":
		stream.MuteUntil = s.Now() + s.duration(length)
	case "deaf":
		stream.Deaf = s.duration(length)
	case "room", "size", "capacity", "batch":
		n, err := strconv.ParseInt(length, 10, 64)
		if err != nil {
			s.t.Fatal(err)
		}
		stream.Limit(word, n)
	case "forge":
		stream.Window, stream.Forge = time.Hour, true
	case "purge":
		stream.Purge()
	case "delete":
		stream.Delete()
	case "stray":
		stream.Intrude(subjects.Changes("A"))
	default:
		s.t.Fatalf("nothing is done to a stream by %q", how)
	}
}
