package e2e

import (
	"io"
	"strings"
	"testing"

	"github.com/txbus/txbus/test/internal/harness"
)

// endless repeats a text.
type endless struct {
	text string
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		n := copy(rest, e.text[e.at:])
		rest, e.at = rest[n:], (e.at+n)%len(e.text)
	}
	return len(p), nil
}

// It is not parallel: reading this much takes a whole core for seconds, which among other tests' processes is a minute.
func TestInputPastALimitIsRefusedUnderAMemoryCap(t *testing.T) {
	const capKiB, inputBytes = "262144", 270 << 20
	_, url := harness.UpNoRace(t) // the lines before the limit do run
	names := harness.File(t, "names.txt", "A")
	capped := func(config string, input io.Reader) *harness.Process {
		p := harness.Command(t, "/bin/sh", "NATS_URL="+url, "-c", `ulimit -d `+capKiB+` && exec "$@"`, "sh", harness.Binary(t, "client"+harness.NoRace), "c", config)
		p.Cmd.Stdin = input
		return p.Start()
	}
	// Each goes on for longer than the cap would hold.
	for limit, line := range map[string]string{
		"the line has more than": strings.Repeat("x", 1<<16),
		"the limit is 256":       "DEPOSIT A." + strings.Repeat("n", 60_000) + " 1\n",
		"the limit is 64 KiB":    "SET A.t " + strings.Repeat("v", 64<<10+1) + "\n",
		"may write 8 MiB":        "SET A.t " + strings.Repeat("v", 64<<10) + "\n",
		"100,000 operations":     "DELETE A.t" + strings.Repeat(" ", 200) + "\n",
	} {
		capped(names, io.MultiReader(strings.NewReader("BEGIN\n"), io.LimitReader(&endless{text: line}, inputBytes))).Refuses("over a limit", limit)
	}
	capped("/dev/zero", strings.NewReader("")).Refuses("larger than 1 MiB")
}
