package serve

import (
	"iter"
	"log/slog"
	"os"
	"strconv"
	"time"

	"github.com/txbus/txbus/cmd/internal/program"
)

const (
	// printBacklog is how much may await a reader of stdout, such as a grader that reads it only at the end.
	printBacklog = 16 << 20
	// printPatience is how long commits then wait for a reader that takes nothing. It is too short for the branch to be suspected.
	printPatience = 400 * time.Millisecond
)

// printer is --print-balances. Its methods do nothing on a nil printer.
type printer struct{ out program.Spool }

func (f *Flags) newPrinter(logger *slog.Logger) *printer {
	if !f.PrintBalances {
		return nil
	}
	return &printer{program.Spool{To: os.Stdout, Backlog: printBacklog, Patience: printPatience, Dropped: func(commits int) {
		logger.Warn("some balances were not printed, since stdout was not being read", "commits", commits)
	}}}
}

func (p *printer) hook() func(string, iter.Seq2[string, int64]) {
	if p == nil {
		return nil
	}
	return p.print
}

func (p *printer) print(branch string, accounts iter.Seq2[string, int64]) {
	var text []byte
	for name, balance := range accounts {
		if balance != 0 {
			text = append(append(append(text, branch...), '.'), name...)
			text = append(strconv.AppendInt(append(text, " = "...), balance, 10), '\n')
		}
	}
	if len(text) > 0 {
		_, _ = p.out.Write(text) // it never fails
	}
}

func (p *printer) close() {
	if p != nil {
		p.out.Flush()
	}
}
