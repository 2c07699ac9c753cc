package dump

import (
	"fmt"
	"strings"
	"testing"

	"github.com/txbus/txbus/cmd/internal/program"
)

const wide = "account,balance,floor,hold,held,expires_in\n"

func readTerms(text string) (string, error) {
	var words []string
	entries, err := Read([]byte(text), program.Encoding{}, func(remark string) { words = append(words, remark) })
	for _, e := range entries {
		words = append(words, fmt.Sprintf("%s=%d/%d/%s/%v", e.Key, e.Balance, e.Floor, e.HeldOn, e.ExpiresIn))
	}
	return strings.Join(words, " "), err
}

func TestReadsFloorsAndHolds(t *testing.T) {
	const want = "A.w=-1000/-9223372036854775808//0s A.x=-5/-50//0s A.y=1/0//0s A.h=30/0/A.x/1m0s"
	for _, text := range []string{
		wide + "A.x,,,A.h,30,1m\nA.w,-1000,none,,,\nA.x,-5,-50,,,\nA.y,1,0,,,\n",
		"Floor;Account;Balance;Held;Hold;Expires in\r\nNONE;A.w;\u22121.000,00;;;\r\n-50,00;a.x;-5;;;\r\n;A.y;1;;;\r\n;A.x;;30,00;a.h;60s\r\n",
		`[{"key":"A.h","held":30,"on":"A.x","expires_in":"1m"},{"key":"A.w","balance":-1e3,"floor":"none"},
		{"key":"A.x","balance":"-5","floor":-50.0},{"key":"A.y","balance":1,"floor":null}]`,
	} {
		if got, err := readTerms(text); got != want {
			t.Errorf("%s\ngives %s, %v", text, got, err)
		}
	}
}

// Columns of these names were passed over before they had a meaning.
func TestOtherColumnsKeepTheirMeaning(t *testing.T) {
	got, err := readTerms("account,balance,floor,hold\nA.x,5,3rd,yes\nA.y,6,-,no\n")
	if got != "line 2: hold, held and expires_in are left out of rows that have a balance; a hold is a row without one "+
		"the column floor is left out, as nothing in it is negative or none A.x=5/0//0s A.y=6/0//0s" {
		t.Errorf("got %s, %v", got, err)
	}
}

// An export can have both spellings, so neither may become the other.
func TestADecomposedKeyIsKeptWithARemark(t *testing.T) {
	got, err := readTerms("account,balance\nA.\u00e9,1\nA.e\u0301,2\n")
	if !strings.HasPrefix(got, `line 3: "A.e\u0301" is not in Unicode's usual form`) || !strings.HasSuffix(got, " A.e\u0301=2/0//0s A.\u00e9=1/0//0s") {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestRefusesWhatCouldNotCommit(t *testing.T) {
	for text, want := range map[string]string{
		wide + "A.x,-51,-50,,,":                        "line 2: the balance of A.x, less its holds of 0, is below its floor",
		wide + "A.x,5,,,,\nA.x,,,A.g,3,\nA.x,,,A.h,3,": "line 2: the balance of A.x, less its holds of 6",
		wide + "A.x,5,-1,,,\nA.y,5,7,,,":               `line 3: bad floor "7"`,
		wide + "A.x,5,0,A.h,3,":                        "line 2: a hold is a row of its own",
		wide + "A.x,5,(500),,,":                        "line 2: bad floor",
		wide + "A.x,,,A.h,3,":                          "line 2: the hold A.h is on A.x, which is no account of this file",
		wide + "A.x,5,,,,\nA.x,,,B.h,3,":               "line 3: the hold B.h is on another branch",
		wide + "A.x,5,,,,\nA.x,,,A.h,0,":               "line 3: a hold must be positive",
		wide + "A.x,5,,,,\nA.x,,,A.h,,":                "line 3: in the column held",
		wide + "A.x,5,,,,\nA.x,,,A.x,1,":               "line 3: A.x is also on line 2",
		wide + "A.x,5,,,,\nA.x,,,A.h,1,soon":           "line 3: bad duration",
		wide + "A.x,5,,,,\nA.x,,-1,A.h,1,":             "line 3: only an account has a floor",
		`[{"key":"A.x","balance":1,"floor":1}]`:        "bad floor",
		`[{"key":"A.x","text":"","floor":0}]`:          "only an account has a floor",
		`[{"key":"A.h","held":1}]`:                     "a hold needs both",
		`[{"key":"A.x","text":"","expires_in":5}]`:     "write a string",

		`[{"key":"A.x","balance":1,"expires_in":"1s"}]`: "an account does not expire",
	} {
		if _, err := readTerms(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngives %v, want %q", text, err, want)
		}
	}
}
