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
	// Such a line must not be passed over as part of a title.
	looksLikeData = regexp.MustCompile(`^"?[A-Za-z]\w*\.[^\s",;|]+"?[,;\t|]"?\d+"?\s*$`)

	errNoHeader = errors.New("it has no header row with the columns account and balance")
)

// header is where a table's columns are.
type header struct {
	line             int
	comma            rune
	account, balance int
	width            int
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
	for h.width > 0 && script.Trim(cells[h.width-1]) == "" {
		h.width--
	}
	return h.account >= 0 && h.balance >= 0
}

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

func readCSV(text []byte) (entries []Entry, err error) {
	h, rest, err := findHeader(text)
	if err != nil {
		return nil, err
	}
	for r := newReader(rest, h.comma); ; {
		cells, err := r.Read()
		if parse := (*csv.ParseError)(nil); errors.As(err, &parse) {
			return nil, fmt.Errorf("line %d: a quote is out of place or never closed: put a cell that has quotes within quotes, and double its own", h.line+parse.StartLine)
		} else if errors.Is(err, io.EOF) {
			return entries, nil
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
		entries = append(entries, e)
	}
}

func (h *header) entry(cells []string) (e Entry, err error) {
	switch {
	case len(cells) > h.width:
		return e, fmt.Errorf("it has more cells than the header: is there a %q in a number?", h.comma)
	case len(cells) <= max(h.account, h.balance):
		return e, errors.New("it lacks an account or a balance")
	}
	if e.Key, err = canonical(script.Trim(cells[h.account])); err == nil {
		e.Balance, err = parseBalance(script.Trim(cells[h.balance]))
	}
	return e, err
}
