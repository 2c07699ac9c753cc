package dump

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"iter"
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
	line  int
	comma rune
	columns
}

type columns struct {
	account, balance             int
	floor, hold, held, expiresIn int // or -1
	// cells counts them all, and width leaves out those at the end that have no name.
	cells, width int
}

func newReader(text []byte, comma rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.ReuseRecord, r.TrimLeadingSpace = comma, -1, true, comma != '\t'
	return r
}

func (h *columns) match(cells []string) bool {
	find := func(name string) int {
		return slices.IndexFunc(cells, func(cell string) bool { return strings.EqualFold(script.Trim(cell), name) })
	}
	h.account, h.balance, h.cells, h.width = find("account"), find("balance"), len(cells), filled(cells)
	h.floor, h.hold, h.held, h.expiresIn = find("floor"), find("hold"), find("held"), slices.IndexFunc(cells, namesExpiry.MatchString)
	return h.account >= 0 && h.balance >= 0
}

// filled counts cells up to the last that is not empty.
func filled(cells []string) int {
	n := len(cells)
	for n > 0 && script.Trim(cells[n-1]) == "" {
		n--
	}
	return n
}

// ours reports whether the header has the columns of a hold, as that of an export does. In any other table, a column called floor or
// expires_in may well mean something else.
func (h *header) ours() bool { return h.hold >= 0 && h.held >= 0 }

// checkUnique refuses a header that leaves open which of two columns is meant.
func (h *header) checkUnique(cells []string) error {
	used := []int{h.account, h.balance}
	if h.ours() {
		used = append(used, h.hold, h.held, h.floor, h.expiresIn)
	}
	for _, column := range slices.DeleteFunc(used, func(column int) bool { return column < 0 }) {
		name := script.Trim(cells[column])
		if slices.ContainsFunc(cells[column+1:], func(cell string) bool { return strings.EqualFold(script.Trim(cell), name) }) {
			return fmt.Errorf("line %d: two columns are called %s: rename one", h.line, name)
		}
	}
	return nil
}

// findHeader returns the header, which also shows the separator, and the text below it.
func findHeader(text []byte) (h header, rest []byte, err error) {
	var title [][]byte
	for h.line = 1; h.line <= titleLines && len(text) > 0; h.line++ {
		var line []byte
		line, text, _ = bytes.Cut(text, []byte("\n"))
		for _, h.comma = range ",;\t|" {
			if !mentionsBalance.Match(line) {
				break // a reader for each line and separator would cost more than the file
			}
			if cells, err := newReader(line, h.comma).Read(); err == nil && h.match(cells) {
				return h, text, cmp.Or(h.checkTitle(title), h.checkUnique(cells))
			}
		}
		if looksLikeData.Match(line) {
			return h, nil, aboveHeader(h.line)
		}
		title = append(title, line)
	}
	return h, nil, errNoHeader
}

// checkTitle refuses a row above the header, which is where sorting a sheet can leave it.
func (h *header) checkTitle(lines [][]byte) error {
	for i, line := range lines {
		cells, err := newReader(line, h.comma).Read()
		if err != nil {
			cells = h.splitBlindly(line)
		}
		amount := cmp.Or(cellAt(cells, h.balance), cellAt(cells, h.held))
		if looksLikeKey(cellAt(cells, h.account)) && looksLikeNumber.MatchString(amount) {
			return aboveHeader(i + 1)
		}
	}
	return nil
}

func aboveHeader(line int) error {
	return fmt.Errorf("line %d looks like an account, but no header row with the columns account and balance is above it", line)
}

// rows yields the records of the text below the header. Each is valid until the next.
func (h *header) rows(text []byte) iter.Seq2[*row, error] {
	return func(yield func(*row, error) bool) {
		reader, r := newReader(text, h.comma), &row{}
		for {
			start := reader.InputOffset()
			cells, err := reader.Read()
			if parse, bad := errors.AsType[*csv.ParseError](err); bad {
				yield(nil, fmt.Errorf("line %d: a quote is out of place or never closed: put a cell that has quotes within quotes, and double its own", h.line+parse.StartLine))
			}
			if err != nil {
				return
			}
			line, _ := reader.FieldPos(0)
			*r = row{cells: cells, quoted: r.quoted[:0], line: h.line + line, text: bytes.Trim(text[start:reader.InputOffset()], "\n")}
			for i, rest := 0, r.text; i < len(cells); i++ {
				at, column := reader.FieldPos(i)
				for ; line < at; line++ {
					_, rest, _ = bytes.Cut(rest, []byte("\n"))
				}
				r.quoted = append(r.quoted, column <= len(rest) && rest[column-1] == '"')
			}
			if !yield(r, nil) {
				return
			}
		}
	}
}

// repeats reports whether a row is the header once more, as in files that were joined. It refuses one with other columns.
func (h *header) repeats(r *row) (bool, error) {
	var again columns
	if !again.match(r.cells) || looksLikeKey(cellAt(r.cells, h.account)) {
		return false, nil
	}
	again.cells = h.cells
	if again != h.columns {
		return true, fmt.Errorf("it is a header with other columns than that of line %d: import the two tables one by one", h.line)
	}
	return true, nil
}

func readCSV(text []byte, remark func(string)) (entries []Entry, err error) {
	h, rest, err := findHeader(text)
	if err != nil {
		return nil, err
	}
	var floors []string
	remarked, table := false, newShape(&h)
	for r, err := range h.rows(rest) {
		if err != nil {
			return nil, err
		}
		e, found, err := h.read(r, table)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", r.line, err)
		} else if !found {
			continue
		}
		if !remarked && !e.IsHold() && cellAt(r.cells, h.hold)+cellAt(r.cells, h.held)+cellAt(r.cells, h.expiresIn) != "" {
			remarked = true
			remark(e.String() + ": hold, held and expires_in are left out of rows that have a balance; a hold is a row without one")
		}
		entries = append(entries, e)
		if h.floor >= 0 {
			floors = append(floors, cellAt(r.cells, h.floor))
		}
	}
	if err := table.finish(); err != nil {
		return nil, err
	}
	return entries, h.setFloors(entries, floors, remark)
}

// read returns a row's entry. An empty row has none, nor has a header.
func (h *header) read(r *row, table *shape) (e Entry, found bool, err error) {
	if isHeader, err := h.repeats(r); isHeader || filled(r.cells) == 0 {
		return e, false, cmp.Or(err, table.checkLines(r))
	}
	if err := table.check(r); err != nil {
		return e, false, err
	}
	e, err = h.entry(r.cells)
	e.Line = r.line
	return e, true, err
}

func (h *header) entry(cells []string) (e Entry, err error) {
	switch {
	case cellAt(cells, h.balance) == "" && cellAt(cells, h.hold) != "":
		return h.holdEntry(cells)
	case h.ours() && cellAt(cells, h.hold)+cellAt(cells, h.held)+cellAt(cells, h.expiresIn) != "":
		return e, errors.New("a hold is a row of its own, with its account, no balance, and its key under hold")
	case cellAt(cells, h.account) == "" || cellAt(cells, h.balance) == "":
		return e, errors.New("it lacks an account or a balance")
	}
	e.Key, err = canonical(script.Trim(cells[h.account]))
	if err == nil {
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
	e.HeldOn, err = canonical(cellAt(cells, h.account))
	if err != nil {
		return e, err
	}
	e.Key, err = canonical(cellAt(cells, h.hold))
	if err != nil {
		return e, err
	}
	e.Balance, err = parseBalance(cellAt(cells, h.held))
	if err != nil {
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
		e.Floor, err = parseFloor(cell)
		if err == nil && e.IsHold() && e.Floor != 0 {
			err = errOnlyAccounts
		}
		if err != nil {
			return fmt.Errorf("%s: %w", e.Place, err)
		}
	}
	return nil
}
