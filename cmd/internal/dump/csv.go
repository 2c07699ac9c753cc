package dump

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/txbus/txbus/internal/script"
)

// titleLines is how far down the header may be.
const titleLines = 100

var (
	mentionsBalance = regexp.MustCompile(`(?i)balance`)
	namesExpiry     = regexp.MustCompile(`(?i)^\W*expir(es|y)([ _-]?in)?\W*$`)
	// Such a line must not be passed over as part of a title.
	looksLikeData = regexp.MustCompile(`^"?[A-Za-z]\w*\.[^\s",;|]+"?[,;\t|]"?\d+"?\s*$`)

	errNoHeader = errors.New("it has no header row with the columns account and balance")
)

// header is where a table's columns are.
type header struct {
	line                         int
	comma                        rune
	account, balance             int
	floor, hold, held, expiresIn int // or -1
	width                        int
}

func newReader(text []byte, comma rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.ReuseRecord, r.TrimLeadingSpace = comma, -1, true, comma != '\t'
	return r
}

func (h *header) match(cells []string) bool {
	find := func(name string) int {
		return slices.IndexFunc(cells, func(cell string) bool { return strings.EqualFold(script.Trim(cell), name) })
	}
	h.account, h.balance, h.width = find("account"), find("balance"), len(cells)
	h.floor, h.hold, h.held, h.expiresIn = find("floor"), find("hold"), find("held"), slices.IndexFunc(cells, namesExpiry.MatchString)
	for h.width > 0 && script.Trim(cells[h.width-1]) == "" {
		h.width--
	}
	return h.account >= 0 && h.balance >= 0
}

// ours reports whether the header has the columns of a hold. Otherwise one with a name of ours may well mean something else.
func (h *header) ours() bool { return h.hold >= 0 && h.held >= 0 }

// checkUnique refuses a header that leaves open which of two columns is meant.
func (h *header) checkUnique(cells []string) error {
	for _, column := range []int{h.account, h.balance} {
		name := script.Trim(cells[column])
		if slices.ContainsFunc(cells[column+1:], func(cell string) bool { return strings.EqualFold(script.Trim(cell), name) }) {
			return fmt.Errorf("line %d: two columns are called %s: rename one", h.line, name)
		}
	}
	return nil
}

// findHeader returns the header, which also shows the separator, and the text below it.
func findHeader(text []byte) (h header, rest []byte, err error) {
	for h.line = 1; h.line <= titleLines && len(text) > 0; h.line++ {
		var line []byte
		line, text, _ = bytes.Cut(text, []byte("\n"))
		for _, h.comma = range ",;\t|" {
			if !mentionsBalance.Match(line) {
				break // a reader for each line and separator would cost more than the file
			}
			if cells, err := newReader(line, h.comma).Read(); err == nil && h.match(cells) {
				return h, text, h.checkUnique(cells)
			}
		}
		if looksLikeData.Match(line) {
			return h, nil, fmt.Errorf("line %d looks like an account, but no header row with the columns account and balance is above it", h.line)
		}
	}
	return h, nil, errNoHeader
}

func readCSV(text []byte, remark func(string)) (entries []Entry, err error) {
	h, rest, err := findHeader(text)
	if err != nil {
		return nil, err
	}
	var floors []string
	remarked := false
	for r := newReader(rest, h.comma); ; {
		cells, err := r.Read()
		if parse := (*csv.ParseError)(nil); errors.As(err, &parse) {
			return nil, fmt.Errorf("line %d: a quote is out of place or never closed: put a cell that has quotes within quotes, and double its own", h.line+parse.StartLine)
		} else if errors.Is(err, io.EOF) {
			return entries, h.setFloors(entries, floors, remark)
		}
		line, _ := r.FieldPos(0)
		var again header
		if again.match(cells) && again.account == h.account && again.balance == h.balance || again.width == 0 {
			continue // the header once more, as in files that were joined; or an empty row
		}
		e, err := h.entry(cells[:again.width])
		e.Line = h.line + line
		if err != nil {
			return nil, fmt.Errorf("%s: %w", e.Place, err)
		}
		if !remarked && !e.IsHold() && cellAt(cells, h.hold)+cellAt(cells, h.held)+cellAt(cells, h.expiresIn) != "" {
			remarked = true
			remark(e.String() + ": hold, held and expires_in are left out of rows that have a balance; a hold is a row without one")
		}
		if entries = append(entries, e); h.floor >= 0 {
			floors = append(floors, cellAt(cells, h.floor))
		}
	}
}

func (h *header) entry(cells []string) (e Entry, err error) {
	switch {
	case len(cells) > h.width:
		return e, fmt.Errorf("it has more cells than the header: is there a %q in a number?", h.comma)
	case cellAt(cells, h.balance) == "" && cellAt(cells, h.hold) != "":
		return h.holdEntry(cells)
	case h.ours() && cellAt(cells, h.hold)+cellAt(cells, h.held)+cellAt(cells, h.expiresIn) != "":
		return e, errors.New("a hold is a row of its own, with its account, no balance, and its key under hold")
	case len(cells) <= max(h.account, h.balance):
		return e, errors.New("it lacks an account or a balance")
	}
	if e.Key, err = canonical(script.Trim(cells[h.account])); err == nil {
		e.Balance, err = parseBalance(script.Trim(cells[h.balance]))
	}
	return e, err
}

func cellAt(cells []string, column int) string {
	if column < 0 || column >= len(cells) {
		return ""
	}
	return script.Trim(cells[column])
}

// holdEntry reads a row that has a hold in place of a balance.
func (h *header) holdEntry(cells []string) (e Entry, err error) {
	if e.HeldOn, err = canonical(cellAt(cells, h.account)); err != nil {
		return e, err
	}
	if e.Key, err = canonical(cellAt(cells, h.hold)); err != nil {
		return e, err
	}
	if e.Balance, err = parseBalance(cellAt(cells, h.held)); err != nil {
		return e, fmt.Errorf("in the column held: %w", err)
	}
	if cell := cellAt(cells, h.expiresIn); cell != "" {
		err = e.setExpiry(cell)
	}
	return e, err
}

// setFloors reads the column floor, if it is ours or has a floor below zero. Any other means something else, or changes nothing.
func (h *header) setFloors(entries []Entry, cells []string, remark func(string)) (err error) {
	negative, foreign := h.ours(), false
	for _, cell := range cells {
		sign, number := cutMinus(cell)
		_, err := parseFloor(cell)
		negative = negative || sign != "" && number != "" || strings.EqualFold(cell, noFloor)
		foreign = foreign || err != nil
	}
	if !negative {
		if foreign {
			remark("the column floor is left out, as nothing in it is negative or none")
		}
		return nil
	}
	for i, cell := range cells {
		e := &entries[i]
		if e.Floor, err = parseFloor(cell); err == nil && e.IsHold() && e.Floor != 0 {
			err = errOnlyAccounts
		}
		if err != nil {
			return fmt.Errorf("%s: %w", e.Place, err)
		}
	}
	return nil
}
