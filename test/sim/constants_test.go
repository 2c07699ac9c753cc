package sim

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/txbus/txbus/internal/testkit/transcript"
)

const (
	moduleRoot = "../.."
	// exemptionsFile lists the constants that need not be thresholds, under their reasons.
	exemptionsFile = "testdata/constants.txt"
)

// machineCode is the code that seeds run. runnerCode is the part of it that connects a machine to NATS, which they do not run.
var (
	machineCode = []string{"branch", "coord", "bus", "internal/session", "internal/node", "internal/nodereport", "internal/txntable", "internal/freelist", "internal/limits"}
	runnerCode  = []string{"branch/internal/stream"}
)

// constant is a size in the machines' code. It is known by its top-level folder, and not by its package, so that it may move.
type constant struct{ folder, name, value string }

func (c constant) String() string { return c.folder + " " + c.name + " = " + c.value }

// exemption is a constant that need not be a threshold. Reason is the heading that it stands under.
type exemption struct {
	constant
	reason string
}

// A size that is a constant is one that no seed can cross, so the path beyond it is never simulated.
func TestEverySizeIsAThreshold(t *testing.T) {
	text, err := os.ReadFile(exemptionsFile)
	if err != nil {
		t.Fatal(err)
	}
	preface, listed := parseExemptions(string(text))
	current, unexplained := followExemptions(listed, machineConstants(t))
	for _, c := range unexplained {
		t.Errorf("%q is a constant: make it a threshold, or put that line under its reason in %s", c, exemptionsFile)
	}
	updated := preface + formatExemptions(current)
	switch diff := cmp.Diff(string(text), updated); {
	case diff == "":
	case !transcript.Updating():
		t.Errorf("%s is out of date; check that each reason still holds, and run with -update (-listed +found):\n%s", exemptionsFile, diff)
	case len(unexplained) == 0: // or else it might drop the line of one of those
		if err := os.WriteFile(exemptionsFile, []byte(updated), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAnExemptionFollowsItsConstant(t *testing.T) {
	const list = "\n# one\nbranch a = 16\nbranch b = 32\n\n# two\nbranch c = 32\n"
	a, b, c := constant{"branch", "a", "16"}, constant{"branch", "b", "32"}, constant{"branch", "c", "32"}
	for _, test := range []struct {
		name        string
		found       []constant
		want        string
		unexplained int
	}{
		{"unchanged", []constant{c, b, a}, list, 0},
		{"renamed", []constant{a, b, {"branch", "d", "32"}}, strings.Replace(list, "c =", "d =", 1), 0},
		{"another value", []constant{{"branch", "a", "24"}, b, c}, strings.Replace(list, "16", "24", 1), 0},
		{"another folder", []constant{{"bus", "a", "16"}, b, c}, strings.Replace(list, "branch a", "bus a", 1), 0},
		{"deleted", []constant{b, c}, strings.Replace(list, "branch a = 16\n", "", 1), 0},
		{"new, with a listed value", []constant{{"branch", "d", "16"}, a, b, c}, list, 1},
		{"new, with a listed name", []constant{a, a, b, c}, list, 1},
		{"renamed, with two reasons to choose from", []constant{a, {"branch", "d", "32"}}, "\n# one\nbranch a = 16\n", 1},
	} {
		_, listed := parseExemptions(list)
		current, unexplained := followExemptions(listed, test.found)
		if got := formatExemptions(current); got != test.want || len(unexplained) != test.unexplained {
			t.Errorf("%s: %v have no reason, and the list is%s", test.name, unexplained, got)
		}
	}
}

// parseExemptions reads paragraphs, of which the first is a preface. Each other is a reason, and then a constant on each line.
func parseExemptions(text string) (preface string, listed []exemption) {
	preface, rest, _ := strings.Cut(text, "\n# ")
	for paragraph := range strings.SplitSeq(rest, "\n# ") {
		lines := strings.Split(strings.TrimSpace(paragraph), "\n")
		for _, line := range lines[1:] {
			folder, definition, _ := strings.Cut(line, " ")
			name, value, _ := strings.Cut(definition, " = ")
			listed = append(listed, exemption{constant{folder, name, value}, lines[0]})
		}
	}
	return preface, listed
}

func formatExemptions(exemptions []exemption) string {
	var b strings.Builder
	for i, e := range exemptions {
		if i == 0 || e.reason != exemptions[i-1].reason {
			fmt.Fprintf(&b, "\n# %s\n", e.reason)
		}
		fmt.Fprintln(&b, e.constant)
	}
	return b.String()
}

// followExemptions gives each exemption the constant that it now stands for, and drops those whose constant is gone. A constant is
// recognized after one of its folder, value and name has changed, unless that leaves it a choice of reasons.
func followExemptions(listed []exemption, found []constant) (current []exemption, unexplained []constant) {
	current, unexplained = make([]exemption, len(listed)), found
	for _, same := range []func(a, b constant) bool{
		func(a, b constant) bool { return a == b },
		func(a, b constant) bool { return a.name == b.name && a.value == b.value },
		func(a, b constant) bool { return a.name == b.name && a.folder == b.folder },
		func(a, b constant) bool { return a.value == b.value && a.folder == b.folder },
	} {
		var unmatched []constant
		for _, c := range unexplained {
			var candidates []int
			for i, e := range listed {
				if current[i].reason == "" && same(e.constant, c) {
					candidates = append(candidates, i)
				}
			}
			differs := func(i int) bool { return listed[i].reason != listed[candidates[0]].reason }
			if len(candidates) == 0 || listed[candidates[0]].constant != c && slices.ContainsFunc(candidates, differs) {
				unmatched = append(unmatched, c)
				continue
			}
			current[candidates[0]] = exemption{c, listed[candidates[0]].reason}
		}
		unexplained = unmatched
	}
	return slices.DeleteFunc(current, func(e exemption) bool { return e.reason == "" }), unexplained
}

func machineConstants(t *testing.T) (found []constant) {
	root := os.DirFS(moduleRoot)
	for _, path := range runnerCode {
		if _, err := fs.Stat(root, path); err != nil {
			t.Errorf("runnerCode is out of date: %v", err)
		}
	}
	for _, dir := range machineCode {
		folder, _, _ := strings.Cut(dir, "/")
		err := fs.WalkDir(root, dir, func(path string, _ fs.DirEntry, err error) error {
			isRunner := slices.ContainsFunc(runnerCode, func(runner string) bool { return strings.HasPrefix(path+"/", runner+"/") })
			if err != nil || isRunner || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(moduleRoot, path), nil, parser.SkipObjectResolution)
			if err != nil {
				return err
			}
			found = append(found, sizesIn(folder, file)...)
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return found
}

// sizesIn returns the constants that are plain numbers above 8. A seed's dozen keys cross the smaller ones as they are.
func sizesIn(folder string, file *ast.File) (sizes []constant) {
	ast.Inspect(file, func(n ast.Node) bool {
		decl, ok := n.(*ast.GenDecl)
		if !ok || decl.Tok != token.CONST {
			return true
		}
		for _, spec := range decl.Specs {
			values := spec.(*ast.ValueSpec)
			for i, value := range values.Values {
				if isLarge(value) {
					sizes = append(sizes, constant{folder, values.Names[i].Name, types.ExprString(value)})
				}
			}
		}
		return false
	})
	return sizes
}

func isLarge(e ast.Expr) bool {
	switch e := e.(type) {
	case *ast.BasicLit:
		return e.Kind == token.INT && (len(e.Value) > 1 || e.Value == "9")
	case *ast.BinaryExpr:
		_, left := e.X.(*ast.BasicLit)
		_, right := e.Y.(*ast.BasicLit)
		return left && right
	}
	return false
}
