package dump

import (
	"bytes"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/txbus/txbus/internal/script"
)

var (
	looksLikeNumber = regexp.MustCompile(`^[-+−–(]?\p{Sc}?\d[\d.,'’ \x{a0}\x{202f}]*\p{Sc}?\)?$`)
	// A number such as 1,200.00 that was not within quotes has become these two cells.
	firstGroup, lastGroup = regexp.MustCompile(`^[-−–]?[1-9]\d{0,2}$`), regexp.MustCompile(`^\d{3}(\.\d+)?$`)
	// A row such as A.x;5,00 in a file of commas has the account A.x;5.
	endsInBalance = regexp.MustCompile(`[,;|][-−–]?\d[\d.]*$`)
)

// row is one record of a table.
type row struct {
	cells []string
	// quoted tells of each cell whether it was within quotes.
	quoted []bool
	line   int
	text   []byte // as in the file, where it may take several lines
}

// shape refuses the rows of a table whose cells may not be where their writer meant them. CSV has no redundancy, so a separator
// or a quote that is out of place gives other cells without any error of syntax.
type shape struct {
	*header
	// The first row's line and count of cells, which the others must match.
	firstLine, count int
	amounts          []amountColumn
}

func newShape(h *header) *shape {
	s := &shape{header: h}
	for _, column := range []int{h.balance, h.floor, h.held} {
		if column >= 0 && column+1 < h.width {
			s.amounts = append(s.amounts, amountColumn{at: column, floors: column == h.floor})
		}
	}
	return s
}

// check refuses a row for what it shows by itself, or beside those above it.
func (s *shape) check(r *row) error {
	if err := s.checkLines(r); err != nil {
		return err
	}
	if err := s.checkCount(r); err != nil {
		return err
	}
	if key := cellAt(r.cells, s.account); !r.quoted[s.account] && strings.ContainsAny(key, ",;|") && endsInBalance.MatchString(key) {
		return fmt.Errorf("the account %.40q looks like two cells: use the header's separator, %q, or put the account within quotes", key, s.comma)
	}
	for i := range s.amounts {
		s.amounts[i].note(r, s.comma)
	}
	return nil
}

// checkLines finds rows that two stray quotes have joined. They cannot be told from a cell whose lines look like rows.
func (s *shape) checkLines(r *row) error {
	if bytes.IndexByte(r.text, '\n') < 0 {
		return nil
	}
	line, rows := r.line, 0
	for text := range bytes.Lines(r.text) {
		if s.looksLikeRow(text) {
			rows++
		}
		if rows > 1 {
			return fmt.Errorf("a cell within quotes runs on to line %d, which looks like a row of its own: "+
				"remove a stray quote, or the line breaks in that cell", line)
		}
		line++
	}
	return nil
}

// looksLikeRow reports whether a line has a key, and a number or a row's worth of cells, if its quotes mean nothing.
func (s *shape) looksLikeRow(line []byte) bool {
	cells := s.splitBlindly(line)
	return slices.ContainsFunc(cells, looksLikeKey) && (len(cells) >= s.width || slices.ContainsFunc(cells, looksLikeNumber.MatchString))
}

func (h *header) splitBlindly(line []byte) []string {
	cells := strings.Split(strings.ReplaceAll(string(line), `"`, ""), string(h.comma))
	for i := range cells {
		cells[i] = script.Trim(cells[i])
	}
	return cells
}

func looksLikeKey(cell string) bool {
	_, err := canonical(cell)
	return err == nil && !looksLikeNumber.MatchString(cell)
}

// checkCount wants a cell for each column, even if it is empty: a row whose last cell is empty could otherwise take one separator
// too many.
func (s *shape) checkCount(r *row) error {
	n := len(r.cells)
	if s.firstLine == 0 {
		s.firstLine, s.count = r.line, n
	}
	// No row leaves these empty, so if one of them comes last, a shift pushes something past it.
	anchored := s.width-1 == s.account || s.width-1 == s.balance && s.hold < 0
	switch {
	case n < s.width:
		return fmt.Errorf("it has fewer cells than the header, %d and not %d: write every %q, even before an empty cell", n, s.width, s.comma)
	case filled(r.cells) > s.width && n <= s.cells:
		return fmt.Errorf("its cell %d is in a column that the header does not name: put a cell that has a %q within quotes, or name the column",
			filled(r.cells), s.comma)
	case filled(r.cells) > s.width || !anchored && n > s.cells:
		return fmt.Errorf("it has more cells than the header, %d and not %d: put a cell that has a %q within quotes, and end the row as the header ends",
			n, s.width, s.comma)
	case !anchored && (n != s.count || n != s.width && n != s.cells):
		return fmt.Errorf("it has %d cells, the header %d and line %d has %d: put a cell that has a %q within quotes, and end every row as the header ends",
			n, s.cells, s.firstLine, s.count, s.comma)
	}
	return nil
}

// finish refuses a row for what only the whole table shows.
func (s *shape) finish() error {
	for i := range s.amounts {
		if err := s.amounts[i].verdict(s.comma); err != nil {
			return err
		}
	}
	return nil
}

// amountColumn watches for rows that have the right count of cells by two mistakes: a separator too many, and an empty last cell
// left out. The amount, or the end of it, is then in the next column. That shows unless the next column holds numbers anyway.
type amountColumn struct {
	at     int
	floors bool // only those below zero are amounts; any other is that of a building, say
	// Whether some row that is not suspect has a number in the column before, or after.
	numbersBefore, numbersAfter bool
	// The first row in which the amount may be split in two, and the first in which it may have been pushed along.
	split, pushed suspectRow
}

type suspectRow struct {
	line         int // or zero
	amount, next string
}

func (c *amountColumn) note(r *row, comma rune) {
	if c.numbersAfter {
		return
	}
	before, here := cellAt(r.cells, c.at-1), suspectRow{r.line, cellAt(r.cells, c.at), cellAt(r.cells, c.at+1)}
	numberBefore := looksLikeNumber.MatchString(before)
	c.numbersBefore = c.numbersBefore || numberBefore
	sign, _ := cutMinus(here.amount)
	switch {
	case !looksLikeNumber.MatchString(here.next):
	case c.floors && sign == "":
	case comma == ',' && !r.quoted[c.at] && !r.quoted[c.at+1] && firstGroup.MatchString(here.amount) && lastGroup.MatchString(here.next):
		c.split = cmp.Or(c.split, here)
	case before != "" && !numberBefore && !r.quoted[c.at-1] && !looksLikeKey(before):
		c.pushed = cmp.Or(c.pushed, here)
	default:
		c.numbersAfter = true
	}
}

func (c *amountColumn) verdict(comma rune) error {
	switch {
	case c.numbersAfter:
	case c.pushed.line != 0 && c.numbersBefore:
		return fmt.Errorf("line %d: its cells seem to have shifted, so that the amount is %.40q and not %.40q: put the row's text within quotes, "+
			"above all any that has a %q", c.pushed.line, c.pushed.next, c.pushed.amount, comma)
	case c.split.line != 0 && c.pushed.line == 0:
		return fmt.Errorf(`line %d: %s,%.40s may be one number or two cells: write the number without a comma, or put "%[2]s" within quotes`,
			c.split.line, c.split.amount, c.split.next)
	}
	return nil
}
