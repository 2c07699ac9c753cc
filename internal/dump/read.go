package dump

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
	"github.com/txbus/txbus/internal/textfile"
)

// titleLines is how far down the header may be.
const titleLines = 100

var (
	startsAsJSON    = regexp.MustCompile(`^\s*\[\s*[{\]]`)
	mentionsBalance = regexp.MustCompile(`(?i)balance`)
	// Such a line must not be passed over as part of a title.
	looksLikeData = regexp.MustCompile(`^"?[A-Za-z]\w*\.[^\s",;|]+"?[,;\t|]"?\d+"?\s*$`)
)

// Read checks and returns all the entries of a CSV or JSON file, sorted by key. It tells remark of what it assumes.
func Read(data []byte, remark func(string)) (entries []Entry, err error) {
	text, legacy, err := textfile.Decode(data)
	if legacy {
		remark("the file is not UTF-8, and is read as Windows-1252")
	}
	switch {
	case err != nil:
	case startsAsJSON.Match(text):
		entries, err = readJSON(text)
	default:
		entries, err = readCSV(text)
	}
	if err != nil {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	for i := 1; i < len(entries); i++ {
		if a, b := &entries[i-1], &entries[i]; a.Key == b.Key {
			return nil, fmt.Errorf("line %d: %s is also on line %d", max(a.Line, b.Line), a.Key, min(a.Line, b.Line))
		}
	}
	return entries, nil
}

func canonical(key string) (string, error) {
	branch, name, err := bus.SplitKey(key)
	return branch + "." + name, err
}

func readJSON(text []byte) (entries []Entry, err error) {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	line, counted := 1, 0
	advance := func() {
		to := len(text) - len(bytes.TrimLeft(text[dec.InputOffset():], ", \t\r\n"))
		line, counted = line+bytes.Count(text[counted:max(to, counted)], []byte("\n")), max(to, counted)
	}
	for _, err = dec.Token(); err == nil && dec.More(); {
		advance()
		var o object
		if err = dec.Decode(&o); err == nil {
			entries = append(entries, Entry{Line: line})
			err = o.into(&entries[len(entries)-1])
		}
	}
	if err == nil {
		if end, _ := dec.Token(); end != json.Delim(']') || len(bytes.TrimSpace(text[dec.InputOffset():])) > 0 {
			advance()
			err = errors.New("the file is cut short, or goes on after its array")
		}
	}
	if err != nil {
		return nil, fmt.Errorf("line %d: %w", line, err)
	}
	return entries, nil
}

func (o *object) into(e *Entry) (err error) {
	if e.Key, err = canonical(o.Key); err != nil {
		return err
	}
	switch {
	case o.Balance != nil && o.Text == nil && o.Base64 == nil:
		e.Balance = *o.Balance
	case o.Balance == nil && o.Text != nil && o.Base64 == nil:
		e.Text = append([]byte{}, *o.Text...)
	case o.Balance == nil && o.Text == nil && o.Base64 != nil:
		e.Text = o.Base64
	default:
		return errors.New("an entry needs exactly one of balance, text and base64")
	}
	return (&bus.Op{Verb: bus.Create, Name: "-", Amount: e.Balance, Text: string(e.Text)}).Check()
}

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
				return h, text, nil
			}
		}
		if looksLikeData.Match(line) {
			return h, nil, fmt.Errorf("line %d looks like an account, but no header row with the columns account and balance is above it", h.line)
		}
	}
	return h, nil, errors.New("it has no header row with the columns account and balance")
}

func readCSV(text []byte) (entries []Entry, err error) {
	h, rest, err := findHeader(text)
	if err != nil {
		return nil, err
	}
	for r := newReader(rest, h.comma); ; {
		cells, err := r.Read()
		if parse := (*csv.ParseError)(nil); errors.As(err, &parse) {
			return nil, fmt.Errorf("line %d: %w", h.line+parse.StartLine, parse.Err)
		} else if errors.Is(err, io.EOF) {
			return entries, nil
		}
		line, _ := r.FieldPos(0)
		var again header
		if again.match(cells) && again.account == h.account && again.balance == h.balance || again.width == 0 {
			continue // the header once more, as in files that were joined; or an empty row
		}
		e, err := h.entry(cells[:again.width])
		if e.Line = h.line + line; err != nil {
			return nil, fmt.Errorf("line %d: %w", e.Line, err)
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

var (
	// 1,000 and 1.000 are a thousand in some countries, and one in others.
	ambiguous = regexp.MustCompile(`^\d{1,3}[.,]\d{3}$`)
	// Whole numbers, in groups of three or not, perhaps with a fraction of zeros.
	spellings = []*regexp.Regexp{
		regexp.MustCompile(`^(\d+)(?:[.,]0+)?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:,\d{3})+)(?:\.0+)?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:\.\d{3})+)(?:,0+)?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:[ '’\x{a0}\x{202f}]\d{3})+)(?:[.,]0+)?$`),
	}
	notDigit = regexp.MustCompile(`\D`)
)

func parseBalance(cell string) (int64, error) {
	if n, err := strconv.ParseUint(cell, 10, 63); err == nil {
		return int64(n), nil
	}
	if ambiguous.MatchString(cell) {
		return 0, fmt.Errorf("the balance %q is ambiguous: write it without a separator", cell)
	}
	for _, spelling := range spellings {
		if m := spelling.FindStringSubmatch(cell); m != nil {
			if n, err := strconv.ParseInt(notDigit.ReplaceAllString(m[1], ""), 10, 64); err == nil {
				return n, nil
			}
		}
	}
	return 0, fmt.Errorf("bad balance %.40q: write a whole number from 0 to 9223372036854775807, in plain digits", cell)
}
