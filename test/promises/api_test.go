package promises

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/txbus/txbus/bus"
	"github.com/txbus/txbus/internal/jsapi"
	"github.com/txbus/txbus/internal/testkit/transcript"
	"github.com/txbus/txbus/test/internal/harness"
)

// keep fails if a recorded line is gone, which is a break, or if a line is not recorded yet.
func keep(t *testing.T, path string, lines []string) {
	t.Helper()
	data, _ := os.ReadFile(path) // without it, every line is new
	recorded := strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' })
	for _, line := range recorded {
		if !slices.Contains(lines, line) {
			t.Errorf("%s promises this, and it is gone or changed:\n%s", path, line)
		}
	}
	for _, line := range lines {
		if slices.Contains(recorded, line) {
			continue
		}
		recorded = append(recorded, line)
		if !transcript.Updating() {
			t.Errorf("this would be a new promise; if it is meant, record it in %s with -update:\n%s", path, line)
		}
	}
	if transcript.Updating() {
		slices.Sort(recorded)
		check(t, os.WriteFile(path, []byte(strings.Join(recorded, "\n")+"\n"), 0o600))
	}
}

func goList(t *testing.T, args ...string) string {
	t.Helper()
	cmd := harness.Go("list", args...)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	check(t, err)
	return strings.TrimSpace(string(out))
}

const module = "github.com/txbus/txbus/"

func TestExportedAPI(t *testing.T) {
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(goList(t, "-export", "-f", "{{.Export}}", path))
	})
	var lines []string
	for _, name := range []string{"branch", "bus", "client", "coord", "embedded"} {
		pkg, err := load.Import(module + name)
		check(t, err)
		for _, id := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(id); object.Exported() {
				lines = append(lines, describe(object)...)
			}
		}
	}
	keep(t, "testdata/api.txt", slices.DeleteFunc(lines, func(line string) bool { return !isPromised(line) }))
}

// policy matches all that users need of bus: the type of the Configs' Deadlock, and its values.
var policy = regexp.MustCompile(`^bus\.(Policy|WoundWait|Detect)\b`)

func isPromised(line string) bool {
	if strings.HasPrefix(line, "bus.") {
		return policy.MatchString(line)
	}
	return !strings.Contains(line, "node.") // no other module can use what has an internal type in its signature
}

func describe(object types.Object) []string {
	short := (*types.Package).Name
	name := object.Pkg().Name() + "." + object.Name()
	named, isType := object.Type().(*types.Named)
	if c, ok := object.(*types.Const); ok {
		return []string{fmt.Sprint(name, " ", types.TypeString(c.Type(), short), " = ", c.Val())}
	} else if _, ok := object.(*types.TypeName); !ok || !isType {
		return []string{name + " " + types.TypeString(object.Type(), short)}
	}
	lines := []string{name + " " + types.TypeString(named.Underlying(), short)}
	if fields, ok := named.Underlying().(*types.Struct); ok {
		lines[0] = fmt.Sprint(name, " struct, comparable: ", types.Comparable(named))
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+" "+types.TypeString(field.Type(), short))
			}
			if field.Exported() && field.Embedded() {
				lines = append(lines, name+" embeds "+field.Name())
			}
		}
	}
	for method := range named.Methods() {
		if method.Exported() {
			lines = append(lines, name+"."+method.Name()+" "+types.TypeString(method.Type(), short))
		}
	}
	return lines
}

func TestLayers(t *testing.T) {
	for pkg, banned := range map[string]string{
		"client": "nats-server|kong|(?m:^golang.org/x/text)|" + module + "(branch|coord)", "cmd/client": "nats-server",
		"branch": "nats-server|" + module + "(client|coord)", "coord": "nats-server|" + module + "(client|branch)",
	} {
		if found := regexp.MustCompile(banned).FindString(goList(t, "-deps", module+pkg)); found != "" {
			t.Errorf("%s depends on %s", pkg, found)
		}
	}
}

var (
	flagStart   = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?(--[\w\[\]-]+)`)
	variable    = regexp.MustCompile(`\$(?:TXBUS|NATS)_\w+`)
	commandName = regexp.MustCompile(`(?m)^  ([a-z]+)  `)
)

// flagsIn returns each flag of a help text alone, with its short form, and with each variable that it reads.
func flagsIn(help string) (lines []string) {
	entries := flagStart.Split(help, -1)[1:]
	for i, m := range flagStart.FindAllStringSubmatch(help, -1) {
		short, flag := m[1], m[2]
		lines = append(lines, flag)
		if short != "" {
			lines = append(lines, flag+" "+short)
		}
		for _, name := range variable.FindAllString(entries[i], -1) {
			lines = append(lines, flag+" "+name)
		}
	}
	return lines
}

func TestFlags(t *testing.T) {
	var lines []string
	record := func(command string, but []string) (help string) {
		words := strings.Fields(command + " --help")
		help = harness.Start(t, words[0], words[1:]...).Succeeds()
		lines = append(lines, command)
		for _, flag := range flagsIn(help) {
			if !slices.Contains(but, flag) {
				lines = append(lines, command+" "+flag)
			}
		}
		return help
	}
	record("server", nil)
	record("client", nil)
	help := record("txbus", nil)
	for _, m := range commandName.FindAllStringSubmatch(help, -1) {
		record("txbus "+m[1], flagsIn(help))
	}
	keep(t, "testdata/flags.txt", lines)
	harness.Start(t, "txbus", "--server", "unused", "--help").Succeeds() // the help does not list this alias
}

// Even the subjects that only nodes use are in operators' NATS permissions.
func TestSubjectsAndStreams(t *testing.T) {
	const prefix = "team.bank"
	subjects, err := bus.NewSubjects(prefix)
	check(t, err)
	lines := []string{"log " + jsapi.LogStream(prefix, "X"), "events " + jsapi.EventsStream(prefix), "changes " + jsapi.ChangesStream(prefix)}
	samples := map[reflect.Kind]any{reflect.String: "X", reflect.Uint64: uint64(0xab)}
	for _, call := range reflect.ValueOf(subjects).Methods() {
		var arguments []reflect.Value
		for in := range call.Type().Ins() {
			arguments = append(arguments, reflect.ValueOf(samples[in.Kind()]))
		}
		lines = append(lines, fmt.Sprint("subject ", call.Call(arguments)[0]))
	}
	keep(t, "testdata/subjects.txt", lines)
}
