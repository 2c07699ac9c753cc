package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/txbus/txbus/internal/node"
)

// setting is a tagged field of branch.Config. The comment at the top of branch/config.go explains the tags.
type setting struct {
	name   string
	goType string // as other packages write it
	tags   reflect.StructTag
	flag   flagType
	def    defaultValue
}

// flagType is the type of a setting's flag in package serve.
type flagType struct {
	goType  string
	convert string // the format of an expression that turns the flag's value into the setting's
}

// flagTypes has those that are not the setting's own type, by its parse tag and that type.
var flagTypes = map[[2]string]flagType{
	{"size", "int64"}:         {"Size", "int64(%s)"},
	{"size", "int"}:           {"Size", "%s.toInt()"},
	{"age", "time.Duration"}:  {"Age", "time.Duration(%s)"},
	{"time", "time.Duration"}: {"Age", "%s.orZero()"},
}

// defaultValue is a setting's default as Go code, as its flag parses it, and as the help shows it. All are empty if it has none.
type defaultValue struct{ code, flag, shown string }

// constants has the defaults that branches share with coordinators. A default tag gives their names.
var constants = map[string]time.Duration{"node.PatienceTime": node.PatienceTime, "node.Retention": node.Retention}

// readSettings returns the settings in the file that declares branch.Config, in order.
func readSettings(path string) ([]setting, error) {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	var settings []setting
	for _, field := range configFields(file) {
		if field.Tag == nil {
			continue
		}
		if len(field.Names) != 1 {
			return nil, fmt.Errorf("%s: a setting needs a line of its own, with one name: %s", path, field.Tag.Value)
		}
		s, err := newSetting(field)
		if err != nil {
			return nil, fmt.Errorf("%s: %s: %w", path, s.name, err)
		}
		settings = append(settings, s)
	}
	if len(settings) == 0 {
		return nil, fmt.Errorf("%s has no Config with settings", path)
	}
	return settings, nil
}

func configFields(file *ast.File) []*ast.Field {
	for n := range ast.Preorder(file) {
		if spec, ok := n.(*ast.TypeSpec); ok && spec.Name.Name == "Config" {
			if config, ok := spec.Type.(*ast.StructType); ok {
				return config.Fields.List
			}
		}
	}
	return nil
}

func newSetting(field *ast.Field) (s setting, err error) {
	s = setting{name: field.Names[0].Name, goType: types.ExprString(field.Type), tags: reflect.StructTag(strings.Trim(field.Tag.Value, "`"))}
	if token.IsExported(s.goType) {
		s.goType = "branch." + s.goType
	}
	if s.tags.Get("help") == "" {
		return s, fmt.Errorf("its tags have no help: %s", s.tags)
	}
	s.flag, err = flagTypeOf(s.tags.Get("parse"), s.goType)
	if err != nil {
		return s, err
	}
	s.def, err = parseDefault(s.tags.Get("default"), s.goType)
	return s, err
}

func flagTypeOf(parse, goType string) (flagType, error) {
	if parse == "" {
		return flagType{goType, "%s"}, nil
	}
	t, known := flagTypes[[2]string{parse, goType}]
	if !known {
		return t, fmt.Errorf("parse:%q does not suit the type %s", parse, goType)
	}
	return t, nil
}

// parseDefault reads a default tag: a duration, one of the constants, or a number with or without a unit of bytes.
func parseDefault(text, goType string) (defaultValue, error) {
	switch {
	case text == "":
		return defaultValue{}, nil
	case goType == "int" || goType == "int64":
		n, err := units.RAMInBytes(text)
		digits := strconv.FormatInt(n, 10)
		return defaultValue{code: digits, flag: digits, shown: text}, err
	case goType != "time.Duration":
		return defaultValue{}, fmt.Errorf("only a duration or an integer can have a default, not a %s", goType)
	}
	if d, named := constants[text]; named {
		_, written := spell(d)
		return defaultValue{code: text, flag: written, shown: written}, nil
	}
	d, err := time.ParseDuration(text)
	code, _ := spell(d)
	return defaultValue{code: code, flag: text, shown: text}, err
}

// spell writes a duration in the largest unit that divides it, in Go and as on a command line.
func spell(d time.Duration) (code, written string) {
	for _, unit := range []struct {
		size         time.Duration
		name, suffix string
	}{{time.Hour, "Hour", "h"}, {time.Minute, "Minute", "m"}, {time.Second, "Second", "s"}, {time.Millisecond, "Millisecond", "ms"}} {
		if count := int64(d / unit.size); d%unit.size == 0 {
			return fmt.Sprintf("%d*time.%s", count, unit.name), fmt.Sprintf("%d%s", count, unit.suffix)
		}
	}
	return strconv.FormatInt(int64(d), 10), d.String()
}
