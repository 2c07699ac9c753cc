package dump

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txbus/txbus/cmd/internal/program"
	"github.com/txbus/txbus/internal/testkit/fuzztest"
)

func read(text string) (string, error) {
	entries, err := Read([]byte(text), program.Encoding{}, func(string) {})
	var words []string
	for _, e := range entries {
		words = append(words, fmt.Sprintf("%s=%d%s", e.Key, e.Balance, e.Text))
	}
	return strings.Join(words, " "), err
}

var asSaved = map[string]string{
	"plain":        "account,balance\nA.café,1000\nB.y,0\n",
	"a mark":       "\ufeffaccount,balance\r\nb.y,0\r\nA.café,1000",
	"old Mac":      "account,balance\rA.café,1000\rB.y,0\r",
	"semicolons":   "Account;Balance\r\nA.café;1.000,00\r\nB.y;0,00\r\n",
	"UTF-16":       "\xff\xfe" + strings.Join(strings.Split("BALANCE\tACCOUNT\r\n1000\tA.caf\xe9\r\n0\tB.y\r\n", ""), "\x00") + "\x00",
	"a title":      "sep=,\nAccounts, as of \"today,,\n,,\nowner, Balance , account,\nAnn,\"1,000.00\", A.café ,\n,,,\n\n\"Bo\nB\",0.0,B.y,\n",
	"joined":       "account,balance\nA.café,1\u00a0000\n\ufeffaccount,balance\nB.y,0\n",
	"a bracket":    "[draft]\naccount,balance\nA.café,1000\nB.y,0\n",
	"a data frame": `[{"account":"B.y","balance":"0","text":null},{"Key":"A.caf\u00e9","Balance":1000.0,"text":null}]`,
	"JSON":         "[\n{\"key\":\"B.y\",\"balance\":0},\n{\"key\":\"A.café\",\"balance\":1000}]\n",
}

func TestReadsFilesAsSpreadsheetsSaveThem(t *testing.T) {
	for name, text := range asSaved {
		if got, err := read(text); got != "A.café=1000 B.y=0" {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

func TestRefusesWithTheLine(t *testing.T) {
	const top = "title\naccount,balance\nA.ok,1\n"
	for text, want := range map[string]string{
		top + `A.x,"1,000"`:         `line 4: the balance "1,000" is ambiguous`,
		top + `A.x,1.000`:           `line 4: the balance "1.000" is ambiguous`,
		top + `A.x,1,000`:           "line 4: it has more cells",
		top + `A.x,5.50`:            "line 4: bad balance",
		top + `A.x,-5`:              "line 4: bad balance",
		top + `A.x,9.22337E+18`:     "line 4: bad balance",
		top + `A.x,`:                "line 4: it lacks",
		top + "\nTotal,1":           "line 5: bad key",
		top + "a.ok,2":              "line 4: A.ok is also on line 3",
		top + "\"A.x,1\nA.y,2":      "line 4: a quote is out of place",
		top + `A."x",1`:             "line 4: a quote is out of place",
		top + "A.é,1\nA.\xe9,2":     "line 5: it is not UTF-8: save it as UTF-8, or name its encoding with --encoding",
		"account,balance,Balance\n": "line 1: two columns are called balance",
		"A.x,1\n":                   "line 1 looks like an account",
		"":                          "no header row",

		top + "A.x,9223372036854775808":                                   "line 4: bad balance",
		"[\n{\"key\":\"A.x\",\"balance\":1},\n{\"key\":\"A.y\"}]":         "line 3: an entry needs",
		"[\n{\"key\":\"A.x\",\"balance\":1}":                              "line 2",
		"[{\"key\":\"A.x\",\"balance\":-1}]":                              "line 1: bad balance -1",
		"[{\"key\":\"A.x\",\"balance\":1}][{\"key\":\"A.y\",\"text\":1}]": "goes on after",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want an error with %q", text, err, want)
		}
	}
}

func FuzzImport(f *testing.F) {
	for _, text := range asSaved {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		fuzztest.Proportionate(t, data, func() {
			entries, _ := Read(data, program.Encoding{}, func(string) {})
			for _, e := range entries {
				if _, err := canonical(e.Key); err != nil || e.Balance < 0 {
					t.Fatalf("it accepted %+v", e)
				}
			}
		})
	})
}

func TestRemarksOnUTF8ThatIsReadInAnotherEncoding(t *testing.T) {
	for _, c := range []struct {
		encoding, text string
		want           int
	}{
		{"windows-1252", "account,balance\nA.müller,7\n", 1},
		{"windows-1252", "account,balance\nA.m\xfcller,7\n", 0},
		{"windows-1252", "\ufeffaccount,balance\nA.müller,7\n", 0},
		{"windows-1252", "account,balance\r\nA.x,7\r\n", 0},
		{"utf-8", "account,balance\nA.müller,7\n", 0},
	} {
		var named program.Encoding
		if err := named.UnmarshalText([]byte(c.encoding)); err != nil {
			t.Fatal(err)
		}
		remarks := 0
		if _, err := Read([]byte(c.text), named, func(string) { remarks++ }); err != nil || remarks != c.want {
			t.Errorf("%q in %s draws %d remarks, and the error %v", c.text, c.encoding, remarks, err)
		}
	}
}
