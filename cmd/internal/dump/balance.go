package dump

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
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

// parseBalance reads a balance as people and spreadsheets spell it.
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
	return 0, badBalance(cell)
}

func badBalance(text string) error {
	return fmt.Errorf("bad balance %.40q: write a whole number from 0 to 9223372036854775807, in plain digits", text)
}

// maxDigits is the length of the greatest balance.
const maxDigits = 19

// parseNumber returns the exact value of a well-formed JSON number. It moves the point among the digits, since a float
// would round them.
func parseNumber(number string) (int64, error) {
	mantissa, exponent, scaled := strings.Cut(strings.ToLower(number), "e")
	mantissa, negative := strings.CutPrefix(mantissa, "-")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	if digits == "" {
		return 0, nil
	}
	if negative {
		return 0, fmt.Errorf("bad amount %.40s: a balance must not be negative", number)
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
	n, err := strconv.ParseInt(significant+strings.Repeat("0", int(zeros)), 10, 64)
	if err != nil {
		return 0, badBalance(number)
	}
	return n, nil
}
