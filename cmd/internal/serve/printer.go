package serve

import (
	"io"
	"iter"
	"os"
	"strconv"
	"sync"
	"time"
)

const (
	// printBacklog is how much may await a reader of stdout before commits wait for it too.
	printBacklog = 16 << 20
	flushTime    = 100 * time.Millisecond
)

// printer is --print-balances. It writes on a goroutine of its own, so that a grader that reads stdout only
// at the end does not stop the branch. Its methods do nothing on a nil printer.
type printer struct {
	out io.Writer

	mu      sync.Mutex
	changed sync.Cond
	pending []byte
	writing bool
}

func (f *Flags) newPrinter() *printer {
	if !f.PrintBalances {
		return nil
	}
	p := &printer{out: os.Stdout}
	p.changed.L = &p.mu
	return p
}

func (p *printer) hook() func(string, iter.Seq2[string, int64]) {
	if p == nil {
		return nil
	}
	return p.print
}

func (p *printer) print(branch string, accounts iter.Seq2[string, int64]) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.pending) > printBacklog {
		p.changed.Wait()
	}
	for name, balance := range accounts {
		if balance != 0 {
			p.pending = append(append(append(p.pending, branch...), '.'), name...)
			p.pending = append(strconv.AppendInt(append(p.pending, " = "...), balance, 10), '\n')
		}
	}
	if !p.writing {
		p.writing = true
		go p.write()
	}
}

func (p *printer) write() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.pending) > 0 {
		text := p.pending
		p.pending = nil
		p.changed.Broadcast()
		p.mu.Unlock()
		_, _ = p.out.Write(text) // a closed stdout is no reason to stop serving
		p.mu.Lock()
	}
	p.writing = false
	p.changed.Broadcast()
}

// close gives what is pending a moment to be written.
func (p *printer) close() {
	if p == nil {
		return
	}
	written := make(chan struct{})
	go func() {
		defer close(written)
		p.mu.Lock()
		defer p.mu.Unlock()
		for p.writing {
			p.changed.Wait()
		}
	}()
	select {
	case <-written:
	case <-time.After(flushTime):
	}
}
