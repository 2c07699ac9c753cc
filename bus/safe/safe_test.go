package safe

import (
	"strings"
	"testing"
)

func TestReply(t *testing.T) {
	for subject, want := range map[string]bool{
		"_INBOX.abc.1": true, "_INBOX_app.txbus.1": true, "_R_.x": true, "app.replies.1": true,
		"": false, "branch.A.ops": false, "other.branch.A.ops": false, "txbus.log.A": false, "p.coord.any.run": false,
		"$JS.API.STREAM.DELETE.TXBUS~A": false, "_INBOX.*": false, "_INBOX..x": false, "_INBOX.a b": false, "_" + strings.Repeat("x", 600): false,
	} {
		if Reply(subject) != want {
			t.Errorf("Reply(%q) = %v", subject, !want)
		}
	}
}

func TestText(t *testing.T) {
	for text, want := range map[string]string{
		"two\twords, é 👩\u200d🔬": "two\twords, é 👩\u200d🔬", "a\nb": `"a\nb"`, "\x1b[2J": `"\x1b[2J"`, "\u202e": `"\u202e"`, "\xff": `"\xff"`,
	} {
		if got := Text(text); got != want {
			t.Errorf("Text(%q) = %q", text, got)
		}
	}
}
