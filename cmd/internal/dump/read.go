package dump

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/textfile"
)

var (
	startsAsJSON = regexp.MustCompile(`^\s*\[\s*[{\]]`)
	// A table's title can look so too, so this counts only where there is no header.
	mayBeJSON = regexp.MustCompile(`^\s*[\[{]|\{\s*"\w+"\s*:`)
)

// Read checks and returns all the entries of a CSV or JSON file, sorted by key with the holds last. It tells remark of what it assumes.
func Read(data []byte, named program.Encoding, remark func(string)) (entries []Entry, err error) {
	text, err := textfile.Decode(data, named.Encoding)
	if err != nil {
		return nil, program.AdviseEncoding(err)
	}
	if named.Encoding != nil && misreadsUTF8(data, text) {
		remark("the file is valid UTF-8, but is read in the encoding that --encoding or TXBUS_ENCODING names, which gives other keys or text")
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, errors.New("it is empty, with no header row and no JSON")
	}
	entries, err = parse(text, remark)
	if err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(entries, func(e Entry) bool { return !norm.NFC.IsNormalString(e.Key) }); at >= 0 {
		e := &entries[at]
		remark(fmt.Sprintf("%s: %+q is not in Unicode's usual form (NFC). It is kept as it is, and is another key than %+q, which looks the same",
			e.Place, e.Key, norm.NFC.String(e.Key)))
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Key, b.Key) })
	for i := 1; i < len(entries); i++ {
		if a, b := &entries[i-1], &entries[i]; a.Key == b.Key {
			if a.Line > b.Line || a.Line == b.Line && a.Ordinal > b.Ordinal {
				a, b = b, a
			}
			return nil, fmt.Errorf("%s: %s is also on %s", b.Place, a.Key, a.Place)
		}
	}
	var holds []Entry
	for i := range entries {
		if entries[i].IsHold() {
			holds = append(holds, entries[i])
		}
	}
	entries = append(slices.DeleteFunc(entries, func(e Entry) bool { return e.IsHold() }), holds...)
	if err := checkFunds(entries); err != nil {
		return nil, err
	}
	return entries, nil
}

// parse reads text in whichever of the two formats it has.
func parse(text []byte, remark func(string)) ([]Entry, error) {
	if startsAsJSON.Match(text) {
		return readJSON(text, remark)
	}
	entries, err := readCSV(text, remark)
	if errors.Is(err, errNoHeader) && mayBeJSON.Match(text) {
		return readJSON(text, remark)
	}
	return entries, err
}

// misreadsUTF8 reports whether data is UTF-8 beyond ASCII, which text in another encoding hardly ever is, and has become another text.
func misreadsUTF8(data, text []byte) bool {
	asUTF8, err := textfile.Decode(data, nil)
	return err == nil && !bytes.Equal(asUTF8, text) && bytes.ContainsFunc(asUTF8, func(r rune) bool { return r > unicode.MaxASCII })
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

func canonical(key string) (string, error) {
	branch, name, err := bus.SplitKey(key)
	return branch + "." + name, err
}
