package dump

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/txbus/txbus/client"
)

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

// cutMinus takes off a hyphen, or the minus sign or dash of typesetters.
func cutMinus(cell string) (sign, rest string) {
	for _, minus := range []string{"-", "\u2212", "\u2013"} {
		if rest, ok := strings.CutPrefix(cell, minus); ok {
			return "-", rest
		}
	}
	return "", cell
}

// parseBalance reads a balance as people and spreadsheets spell it.
func parseBalance(cell string) (int64, error) {
	if n, err := strconv.ParseUint(cell, 10, 63); err == nil {
		return int64(n), nil
	}
	sign, number := cutMinus(cell)
	if ambiguous.MatchString(number) {
		return 0, fmt.Errorf("the balance %q is ambiguous: write it without a separator", cell)
	}
	for _, spelling := range spellings {
		if m := spelling.FindStringSubmatch(number); m != nil {
			if n, err := strconv.ParseInt(sign+notDigit.ReplaceAllString(m[1], ""), 10, 64); err == nil {
				return n, nil
			}
		}
	}
	return 0, badBalance(cell)
}

func badBalance(text string) error {
	return fmt.Errorf("bad balance %.40q: write a whole number up to 9223372036854775807, in plain digits", text)
}

const noFloor = "none"

// parseFloor takes an empty cell for zero.
func parseFloor(cell string) (int64, error) {
	if strings.EqualFold(cell, noFloor) {
		return client.NoFloor, nil
	}
	floor, err := parseBalance(cmp.Or(cell, "0"))
	if err != nil || floor > 0 {
		return 0, badFloor(cell)
	}
	return floor, nil
}

func badFloor(text string) error {
	return fmt.Errorf("bad floor %.40q: write 0, a negative whole number in plain digits, or none", text)
}

// maxDigits is the length of the greatest balance.
const maxDigits = 19

// parseNumber returns the exact value of a well-formed JSON number. It moves the point among the digits, since a float
// would round them.
func parseNumber(number string) (int64, error) {
	mantissa, exponent, scaled := strings.Cut(strings.ToLower(number), "e")
	sign, mantissa := cutMinus(mantissa)
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	if digits == "" {
		return 0, nil
	}
	significant := strings.TrimRight(digits, "0")
	zeros := int64(len(digits) - len(significant) - len(fraction))
	if scaled {
		shift, err := strconv.ParseInt(exponent, 10, 32)
		if err != nil {
			return 0, badBalance(number)
		}
		zeros += shift
	}
	if zeros < 0 || zeros > maxDigits {
		return 0, badBalance(number)
	}
	n, err := strconv.ParseInt(sign+significant+strings.Repeat("0", int(zeros)), 10, 64)
	if err != nil {
		return 0, badBalance(number)
	}
	return n, nil
}
