// Package shell is the terminal side of `txbus shell`: line editing, history, completion and the prompt. It
// keeps reading while a command waits, and replies that come meanwhile appear above the line being typed. It runs no transaction:
// package console does.
package shell

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/txbus/txbus/internal/natsconn"
	"github.com/txbus/txbus/internal/textfile"
)

const (
	idlePrompt = "txbus> "
	ctrlC      = 3
	// eraseLine is Ctrl-E then Ctrl-U.
	eraseLine = "\x05\x15"
	// maxLineRunes is where the line editor silently stops taking characters.
	maxLineRunes = 4096
)

// Editor reads lines from a terminal, and writes to it. It is a console.Input.
type Editor struct {
	in         *os.File
	saved      *term.State
	terminal   *term.Terminal
	history    *history
	interrupts chan struct{}
	ready      chan struct{}

	mu       sync.Mutex
	lines    []textfile.Line
	err      error
	branches []string
}

// Open puts the terminal in raw mode until Close.
func Open(in, out *os.File) (*Editor, error) {
	saved, err := term.MakeRaw(int(in.Fd()))
	if err != nil {
		return nil, fmt.Errorf("setting up the terminal: %w", err)
	}
	e := &Editor{in: in, saved: saved, history: loadHistory(), interrupts: make(chan struct{}, 1), ready: make(chan struct{}, 1)}
	e.terminal = term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{&keys{e: e}, out}, idlePrompt)
	e.terminal.History, e.terminal.AutoCompleteCallback = e.history, e.onKey
	e.resize()
	return e, nil
}

// Start shows the prompt, and reads lines from now on.
func (e *Editor) Start() { go e.read() }

// Close gives the terminal back.
func (e *Editor) Close() {
	e.setPrompt("")
	_ = term.Restore(int(e.in.Fd()), e.saved) // nothing more can be done for a terminal that is gone
}

func (e *Editor) resize() {
	if width, height, err := term.GetSize(int(e.in.Fd())); err == nil && width > 0 {
		_ = e.terminal.SetSize(width, height) // it fails only if writing does, and the next write shows that
	}
}

func (e *Editor) read() {
	for number, err := 1, error(nil); err == nil; number++ {
		typed := textfile.Line{Number: number}
		typed.Text, err = e.terminal.ReadLine()
		if utf8.RuneCountInString(typed.Text) >= maxLineRunes {
			typed = textfile.Line{Number: number, Err: errors.New("the line is too long for the terminal: put it in a file")}
		}
		e.mu.Lock()
		e.lines, e.err = append(e.lines, typed), err
		e.mu.Unlock()
		natsconn.Signal(e.ready)
	}
}

// Poll is part of console.Input.
func (e *Editor) Poll() (lines []textfile.Line, more bool, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	lines, e.lines = e.lines, nil
	return lines, false, e.err
}

// Ready is part of console.Input.
func (e *Editor) Ready() <-chan struct{} { return e.ready }

// Interrupts delivers each Ctrl-C.
func (e *Editor) Interrupts() <-chan struct{} { return e.interrupts }

// Write prints above the prompt.
func (e *Editor) Write(text []byte) (int, error) { return e.terminal.Write(text) }

// ShowTransaction puts the open transaction in the prompt, or with "" takes it out.
func (e *Editor) ShowTransaction(id string) {
	if id == "" {
		e.setPrompt(idlePrompt)
	} else {
		e.setPrompt("txbus " + id + "> ")
	}
}

func (e *Editor) setPrompt(prompt string) {
	e.terminal.SetPrompt(prompt)
	_, _ = e.terminal.Write(nil) // only redraws
}

// SetBranches sets the branches to complete.
func (e *Editor) SetBranches(names []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.branches = names
}

func (e *Editor) onKey(line string, at int, key rune) (string, int, bool) {
	if key != '\t' {
		return "", 0, false
	}
	e.mu.Lock()
	branches := e.branches
	e.mu.Unlock()
	before, choices := complete(line[:at], branches)
	if len(choices) > 1 && before == line[:at] {
		_, _ = e.Write([]byte(strings.Join(choices, "  ") + "\n")) // a hint only
	}
	return before + line[at:], len(before), true
}

// keys turns Ctrl-C, which the line editor would take for the end of input, into an interrupt.
type keys struct {
	e       *Editor
	pending []byte
}

func (k *keys) Read(p []byte) (int, error) {
	if len(k.pending) == 0 {
		n, err := k.e.in.Read(p)
		if err != nil {
			return 0, io.EOF // a terminal that has hung up
		}
		k.e.resize()
		if bytes.IndexByte(p[:n], ctrlC) >= 0 {
			natsconn.Signal(k.e.interrupts)
		}
		k.pending = bytes.ReplaceAll(p[:n], []byte{ctrlC}, []byte(eraseLine))
	}
	n := copy(p, k.pending)
	k.pending = k.pending[n:]
	return n, nil
}
