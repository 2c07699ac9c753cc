package shell

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/txbus/txbus/bus/safe"
)

const historyLines = 1000

// history is a term.History that is kept in a file. It is a convenience, so trouble with that file is
// passed over.
type history struct {
	path  string
	lines []string // oldest first
}

// loadHistory reads $TXBUS_HISTORY, or else ~/.txbus_history.
func loadHistory() *history {
	h := &history{path: os.Getenv("TXBUS_HISTORY")}
	if home, err := os.UserHomeDir(); h.path == "" && err == nil {
		h.path = filepath.Join(home, ".txbus_history")
	}
	data, _ := os.ReadFile(h.path)
	for line := range strings.Lines(string(data)) {
		line = strings.TrimSpace(line)
		if line != "" && safe.Text(line) == line {
			h.lines = append(h.lines, line)
		}
	}
	if len(h.lines) > 2*historyLines {
		h.lines = h.lines[len(h.lines)-historyLines:]
		_ = os.WriteFile(h.path, []byte(strings.Join(h.lines, "\n")+"\n"), 0o600)
	}
	return h
}

func (h *history) Add(line string) {
	if strings.TrimSpace(line) == "" || h.Len() > 0 && h.At(0) == line {
		return
	}
	h.lines = append(h.lines, line)
	if f, err := os.OpenFile(h.path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600); err == nil {
		_, _ = f.WriteString(line + "\n")
		_ = f.Close()
	}
}

func (h *history) Len() int { return len(h.lines) }

func (h *history) At(back int) string { return h.lines[len(h.lines)-1-back] }
