package textfile

import (
	"bytes"
	"errors"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/transform"
)

// Decode returns a whole file as UTF-8 with \n line ends and no byte-order mark. A file that is neither UTF-8 nor UTF-16
// is read as Windows-1252, which is what spreadsheets save, and legacy tells so.
func Decode(data []byte) (text []byte, legacy bool, err error) {
	const mark = "\ufeff"
	switch decoder := sniff(data); {
	case decoder != nil:
		if text, _, err = transform.Bytes(decoder, data); bytes.ContainsRune(text, utf8.RuneError) {
			err = errors.New("it starts as UTF-16, but is cut short or damaged")
		}
	case utf8.Valid(data):
		text = data
	case bytes.HasPrefix(data, []byte(mark)) || hasUTF8Letter(data):
		err = errors.New("it mixes UTF-8 with another encoding: save it as UTF-8")
	default:
		text, err = charmap.Windows1252.NewDecoder().Bytes(data)
		legacy = true
	}
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	}
	return bytes.TrimPrefix(text, []byte(mark)), legacy, err
}

// hasUTF8Letter reports whether data has a valid sequence of several bytes, which text in a code page seldom does.
func hasUTF8Letter(data []byte) bool {
	return bytes.ContainsFunc(data, func(r rune) bool { return r >= utf8.RuneSelf && r != utf8.RuneError })
}
