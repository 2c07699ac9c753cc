package dump

import (
	"strings"
	"testing"

	"github.com/txbus/txbus/cmd/internal/program"
)

func withBalance(balance string) string { return `[{"key":"A.x","balance":` + balance + `}]` }

func TestJSONBalancesAreExact(t *testing.T) {
	for balance, want := range map[string]string{
		`1200.0`: "1200", `"35"`: "35", `" 35.00 "`: "35", `"1,200.00"`: "1200", `1.000`: "1", `1.2e3`: "1200", `12000E-1`: "1200",
		`0.05e+2`: "5", `-0.0`: "0", `0e99999999999`: "0",
		`9007199254740993.0`:       "9007199254740993",
		`9223372036854775807.00`:   "9223372036854775807",
		`"9223372036854775807"`:    "9223372036854775807",
		`9.223372036854775807e+18`: "9223372036854775807",
	} {
		if got, err := read(withBalance(balance)); got != "A.x="+want {
			t.Errorf("%s: %q, %v", balance, got, err)
		}
	}
	for _, balance := range []string{
		`0.5`, `1200.0000000000000001`, `1e-1`, `9223372036854775808`, `9223372036854775808.0`, `1e19`, `1e999999999`, `1e99999999999`,
		`""`, `"-5"`, `"3.5"`, `"1e3"`, `"NaN"`,
	} {
		if got, err := read(withBalance(balance)); err == nil || !strings.HasPrefix(err.Error(), "line 1: bad balance") {
			t.Errorf("%s: %q, %v", balance, got, err)
		}
	}
}

func TestJSONRemarksOnWhatAFloatMayHaveRounded(t *testing.T) {
	for balance, want := range map[string]int{`1.2345678901234568e+18`: 1, `1234567890123456789`: 0, `1200.0`: 0} {
		remarks := 0
		if _, err := Read([]byte(withBalance(balance)), program.Encoding{}, func(string) { remarks++ }); err != nil || remarks != want {
			t.Errorf("%s: %d remarks, %v", balance, remarks, err)
		}
	}
}

func TestJSONTextIsKept(t *testing.T) {
	const text = `[{"key":"A.a","text":"\ud83d\ude00\ufffd\\ud800"},{"key":"A.b","base64":""},{"key":"A.c","text":""}]`
	entries, err := Read([]byte(text), program.Encoding{}, nil)
	if err != nil || string(entries[0].Text) != "😀\ufffd\\ud800" || entries[1].Text == nil || entries[2].Text == nil {
		t.Errorf("%+v, %v", entries, err)
	}
}

func TestJSONRefusalsAreOursAndGiveThePlace(t *testing.T) {
	const ok = `{"key":"A.ok","balance":1}`
	const top = "[\n" + ok + ",\n"
	for text, want := range map[string]string{
		top + `{"key":"A.x","balance":true}]`:          "line 3: the balance is true or false: write a whole number",
		top + `{"key":"A.x","balance":"1,000"}]`:       `line 3: the balance "1,000" is ambiguous: write it without a separator`,
		top + `{"key":"A.x","balance":-1.0}]`:          "line 3: bad balance -1: it must not be negative, unless the account has a floor as low, or none",
		top + `{"key":"A.x","balance":null}]`:          "line 3: an entry needs exactly one of balance, text and base64, or else held",
		top + `{"key":"A.x","balance":1,"text":""}]`:   "line 3: an entry needs exactly one of balance, text and base64, or else held",
		top + `{"key":"A.x","balance":1,"Balance":2}]`: "line 3: an entry has its balance twice",
		top + `{"balance":1}]`:                         "line 3: an entry needs a key",
		top + `{"key":7,"balance":1}]`:                 "line 3: the key is a number: write a string, in quotes",
		top + `{"key":"A.x","text":{}}]`:               "line 3: the text is an object: write a string, in quotes",
		top + `{"key":"A.x","text":"\ud83dx"}]`:        `line 3: the text has \ud83d, which is only half of a character`,
		top + `{"key":"A.x","base64":"_w"}]`:           `line 3: bad base64 "_w": use the alphabet with + and /, and pad with =`,
		top + "{\n\"key\":\"A.x\",\n\"owner\":1}]":     `line 5: unknown field "owner": an entry has key, and one of balance, text and base64; or held and on; perhaps with floor or expires_in`,
		top + `null]`:                        "line 3: an entry is null: write an object, such as " + example,
		top + `{"key":"A.é","balance":NaN}]`: "line 3: JSON cannot have 'N' at column 24",
		top + `{“key”:1}]`:                   "line 3: JSON cannot have '“' at column 2",
		"// keys\n[" + ok + "]":              "line 1: JSON cannot have '/' at column 1",
		top + "]":                            "line 3: JSON cannot have ']' at column 1",
		top + "{\"key\":\"A.x\"\n\n":         "line 3: the file is cut short",
		ok + "\n" + ok:                       "line 2: the file goes on after its JSON ends: put all the entries in one array",
		ok:                                   "line 1: the file is an object: write an array of entries, such as [" + example + "]",
		`[["A.x",1]]`:                        "line 1: an entry is an array: write an object, such as " + example,
		"[" + ok + `,{"key":"A.x"}]`:         "line 1, entry 2: an entry needs exactly one of balance, text and base64, or else held",
		"[" + ok + "," + ok + "]":            "line 1, entry 2: A.ok is also on line 1, entry 1",
	} {
		if _, err := read(text); err == nil || err.Error() != want {
			t.Errorf("%s:\n got %v\nwant %s", text, err, want)
		}
	}
}
