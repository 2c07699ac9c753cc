package shell

import (
	"slices"
	"strings"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/script"
)

var bareVerbs = []string{"ABORT", "BEGIN", "COMMIT", "HELP", "QUIT"}

// verbsWith returns the verbs that a key follows, or the others, each with the space after it.
func verbsWith(key bool) (words []string) {
	for _, v := range script.Verbs() {
		if target := v.Spec().Target; key == (target != bus.TargetSubject && target != bus.TargetTransaction) {
			words = append(words, v.String()+" ")
		}
	}
	return words
}

// complete extends the last word of text as far as its choices agree, and returns them: verbs for the first
// word, and branches for the second.
func complete(text string, branches []string) (string, []string) {
	start := strings.LastIndexByte(text, ' ') + 1
	var choices []string
	switch before := strings.Fields(strings.ToUpper(text[:start])); {
	case len(before) == 0:
		choices = slices.Sorted(slices.Values(slices.Concat(bareVerbs, verbsWith(true), verbsWith(false))))
	case len(before) == 1 && before[0] == "BEGIN":
		choices = []string{"ONCE ", "ONCE-AT ", "READ ONLY"}
	case slices.Equal(before, []string{"BEGIN", "READ"}):
		choices = []string{"ONLY"}
	case len(before) == 2 && before[0] == "OPEN":
		choices = []string{"FLOOR "}
	case len(before) == 3 && before[0] == "OPEN":
		choices = []string{"NONE"}
	case len(before) == 3 && before[0] == "HOLD":
		choices = []string{"AS "}
	case len(before) == 1 && slices.Contains(verbsWith(true), before[0]+" "), slices.Equal(before, []string{"BEGIN", "ONCE-AT"}):
		for _, name := range branches {
			choices = append(choices, name+".")
		}
	}
	word := strings.ToUpper(text[start:])
	choices = slices.DeleteFunc(choices, func(c string) bool { return !strings.HasPrefix(c, word) })
	if len(choices) == 0 {
		return text, nil
	}
	common := choices[0]
	for _, c := range choices {
		for !strings.HasPrefix(c, common) {
			common = common[:len(common)-1]
		}
	}
	if len(common) == len(word) {
		return text, choices
	}
	return text[:start] + common, choices
}
