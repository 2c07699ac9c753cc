package e2e

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/txbus/txbus/test/internal/harness"
)

// Each `$ nats ...` command of the protocols' pages is run as it stands, and must print the lines below it.
func TestProtocolPageExamples(t *testing.T) {
	t.Parallel()
	coordinator := regexp.MustCompile(`@c-\w+`)
	for name, least := range map[string]int{"reference/plain-text.md": 10, "reference/json.md": 5} {
		c := up(t)
		page, err := os.ReadFile(harness.Root() + "/docs/" + name)
		if err != nil {
			t.Fatal(err)
		}
		examples := regexp.MustCompile(`(?m)^\$ nats (req .*(?:\n  .*)*)\n((?:[^$\x60].*\n)*)`).FindAllStringSubmatch(string(page), -1)
		if len(examples) < least {
			t.Fatalf("found only %d examples in %s", len(examples), name)
		}
		for _, example := range examples {
			p := harness.Start(t, "/bin/bash", c.env[0], "-c", harness.Binary(t, "nats")+" --timeout "+time.Minute.String()+" "+example[1])
			if got, want := strings.TrimSpace(p.Succeeds()), strings.TrimSpace(example[2]); coordinator.ReplaceAllString(got, "") != coordinator.ReplaceAllString(want, "") {
				t.Errorf("nats %s\ngot  %q\nwant %q", example[1], got, want)
			}
		}
	}
}
