package machines

import (
	"fmt"
	"log/slog"
	"regexp"
	"strings"

	"github.com/txbus/txbus/test/sim"
)

// What is random, or depends on the network's latency, is left out of what a script prints.
var (
	randomEnd = regexp.MustCompile(`(c\d)-[0-9a-z]{8}`)
	logName   = regexp.MustCompile(`\b[0-9a-f]{16}\b`)
	timeOfDay = regexp.MustCompile(` 2030-\S+Z (tx|expiry)`)
	// jitter matches the times in a node's log: those of a few milliseconds, and all but the tenths of the others.
	jitter = regexp.MustCompile(` log=\dms log_of=\w+| other=\dms|(=\d+\.\d)\d+| retries=\dm?s`)
)

// output is what a script has printed since its last command.
type output struct {
	numbers changeNumbers
	lines   []string
	logging bool // it includes what the nodes log
}

func (o *output) printf(format string, args ...any) {
	line := randomEnd.ReplaceAllString(fmt.Sprintf(format, args...), "$1")
	line = o.numbers.shorten(timeOfDay.ReplaceAllString(line, " $1"))
	o.lines = append(o.lines, logName.ReplaceAllString(line, "LOG"))
}

// logLines prints what a node logs, while the script asks for that.
type logLines struct {
	out  *output
	host string
}

func (l logLines) Write(line []byte) (int, error) {
	if l.out.logging {
		l.out.printf("%s logs: %s", l.host, jitter.ReplaceAllString(strings.TrimSpace(string(line)), "$1"))
	}
	return len(line), nil
}

func (o *output) newLogger(host *sim.Host) *slog.Logger {
	return slog.New(slog.NewTextHandler(logLines{o, host.Name}, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey || a.Key == slog.LevelKey {
			return slog.Attr{}
		}
		return a
	}}))
}
