package dump

import (
	"encoding/csv"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

const (
	noted  = "account,balance,note\n"
	office = "account,holder,office,balance,note\n"
)

func TestRefusesRowsThatMayHaveShifted(t *testing.T) {
	for _, c := range [][3]string{
		{"a comma in a number", noted + "A.a,1,200.00,\nA.b,5,new\n", "line 2: it has more cells"},
		{"that in every row", noted + "A.a,1,200.00,\nA.b,2,500.00,\n", "line 2: it has more cells"},
		{"a comma in a name", office + "A.a,Doe, Jane,17,900,\nA.b,Roe,17,5,new\n", "line 2: it has more cells"},
		{"a semicolon in a name", "account;holder;office;balance;note\nA.a;Doe; Jane;17;900;\n", "line 2: it has more cells"},
		{"into a column with no name", "account,balance,\nA.a,1,200\n", "line 2: its cell 3 is in a column"},
		{"under a header that ends in a comma", "account,balance,note,\nA.b,5,new\nA.a,1,200.00,\n", "line 3: it has 4 cells, the header 4 and line 2 has 3"},
		{"a comma in a floor", wide + "A.a,5,-1,000,,,\n", "line 2: it has more cells"},
		{"a cell left out", "account,office,balance,limit\nA.b,17,5,0\nA.a,900,100\n", "line 3: it has fewer cells"},
		{"a line break in a number", noted + "A.a,12\n00,new\n", "line 2: it has fewer cells"},
		{"a line break lost", noted + "A.a,1,newA.b,5,\n", "line 2: it has more cells"},
		{"another separator", "account,balance\nA.b,5\nA.a;12,00\n", `line 3: the account "A.a;12" looks like two cells`},

		{"a comma in a number, and no last cell", noted + "A.b,5,new\nA.a,1,200.00\n", "line 3: 1,200.00 may be one number or two cells"},
		{"that in a floor", "account,balance,floor,note\nA.a,5,-1,000\n", "line 2: -1,000 may be one number"},
		{"a comma in a name, and no last cell", office + "A.b,Roe,17,5,new\nA.a,Doe, Jane,17,9000\n", `line 3: its cells seem to have shifted, so that the amount is "9000"`},

		{"two stray quotes", noted + "A.a,1,\"new\nA.b,5,old\nA.c,7,5\"\nA.d,9,\n", "line 2: a cell within quotes runs on to line 3"},
		{"ditto marks", noted + "A.a,1,new\n\nA.b,5,\"\nA.c,7,\"\n", "line 4: a cell within quotes runs on to line 5"},
		{"quotes that lend a balance", "account,holder,balance\nA.a,\"Ann,5\nA.b,Bob\",6\n", "line 2: a cell within quotes runs on to line 3"},
		{"quotes in the first column", "holder;account;balance\n\"Ann;A.a;5\nBob\";A.b;6\n", "line 2: a cell within quotes runs on to line 3"},
		{"quotes around a hold", "account,balance,hold,held,note\nA.a,9,,,\"x\nA.a,,A.h,5,y\"\n", "line 2: a cell within quotes runs on to line 3"},
		{"a quote never closed", noted + "A.a,1,\"new\nA.b,5,old\n", "line 2: a quote is out of place"},

		{"a header that was sorted down", "A.a,1,new\n" + noted + "B.b,5,old\n", "line 1 looks like an account"},
		{"joined tables", "account,balance\nA.a,1\naccount,balance,floor\nA.b,5,-9\n", "line 3: it is a header with other columns"},
		{"two columns of one name", "account,balance,hold,held,held\n", "line 1: two columns are called held"},
	} {
		if got, err := read(c[1]); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%s: got %q and %v, want an error with %q", c[0], got, err, c[2])
		}
	}
}

func TestReadsRowsThatCannotHaveShifted(t *testing.T) {
	for name, text := range map[string]string{
		"an empty last cell":              noted + "A.a,1,\nA.b,5,new\n",
		"a comma after the balance":       "account,balance\nA.a,1,\nA.b,5,,\n",
		"empty columns":                   "account,balance,note,,\nA.a,1,,,\n,,,,\nA.b,5,new,,\n",
		"a comma after the header":        "account,balance,note,\nA.a,1,\nA.b,5,new\n",
		"commas within quotes":            office + "A.a,\"Doe, Jane\",17,1,\nA.b,Roe,17,5,\"1,200\"\n",
		"an address":                      noted + "A.a,1,\"12 Main St.\nSt.Louis MO, 63101\n\nexample.com, or call\"\nA.b,5,\"prices:\n1.50, 2.50\"\n",
		"lines before the account":        "holder,account,balance\n\"Ann\nDoe\", \"A.a\",1\nBob,A.b,5\n",
		"a column of numbers":             "account,balance,office\nA.a,1,200\nA.b,5,17\n",
		"floors of a building":            "account,balance,floor,room\nA.a,1,3,301\nA.b,5,4,402\n",
		"a balance within quotes":         noted + "A.a,\"1\",200\nA.b,5,new\n",
		"three digits after a semicolon":  "account;balance;office\nA.a;1;200\nA.b;5;300\n",
		"a number among notes":            "account,holder,balance,note\nA.a,Ann,1,2024\nA.b,Bob,5,new\n",
		"the header's words in a row":     "account,balance,kind,shows\nA.a,1,account,balance\nA.b,5,,\n",
		"a title with a file name or two": "ledger.xlsx,Sheet 1\nv1.2,\n" + noted + "A.a,1,\nA.b,5,\n",
	} {
		if got, err := read(text); got != "A.a=1 A.b=5" {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
	if got, err := read("holder,account,balance\n\"A\nB\",\"A.a;12\",0\n"); got != "A.a;12=0" {
		t.Errorf("an account within quotes: %q, %v", got, err)
	}
}

// Whatever the order of the columns, a table that is written without the quotes that it needs gives its true balances, or is refused.
func TestMissingQuotesNeverChangeABalance(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		names := rapid.Permutation([]string{"account", "balance", "holder", "office", "note"}).Draw(t, "columns")
		comma := rapid.SampledFrom([]rune(",;\t")).Draw(t, "separator")
		// Stray quotes join cells and separators split them. Both in one row can make another row that is flawless.
		texts, balances := []string{"", "new", `"`, `"big`, `5"`}, [][2]string{{"5", "5"}, {"900", "900"}}
		if rapid.Bool().Draw(t, "separators") {
			texts = []string{"", "new", "Doe" + string(comma) + " Jane"}
			balances = append(balances, [2]string{"1,200.00", "1200"}, [2]string{"7,00", "7"})
		}
		text := rapid.SampledFrom(texts)
		table, want := [][]string{names}, []string{}
		for i := range rapid.IntRange(1, 4).Draw(t, "rows") {
			balance := rapid.SampledFrom(balances).Draw(t, "balance")
			cells := map[string]string{
				"account": fmt.Sprint("A.k", i), "balance": balance[0], "holder": text.Draw(t, "holder"), "office": "17", "note": text.Draw(t, "note"),
			}
			var row []string
			for _, name := range names {
				row = append(row, cells[name])
			}
			table, want = append(table, row), append(want, cells["account"]+"="+balance[1])
		}
		var proper, careless strings.Builder
		w := csv.NewWriter(&proper)
		w.Comma = comma
		if err := w.WriteAll(table); err != nil {
			t.Fatal(err)
		}
		if got, err := read(proper.String()); got != strings.Join(want, " ") {
			t.Fatalf("%s gives %q, %v", &proper, got, err)
		}
		for _, row := range table {
			careless.WriteString(strings.Join(row, string(comma)) + "\n")
		}
		if got, err := read(careless.String()); err == nil && got != strings.Join(want, " ") {
			t.Fatalf("%s gives %q", &careless, got)
		}
	})
}
